"""The paper's four simulation tables (section 5.1), under its procedure and under our defaults."""

import zlib

import numpy as np

from benchmarks import paper, study
from benchmarks.harness import print_table
from retire import RetireModel
from retire.datasets import make_sparse_regression

N = 400
# The paper gives no grid. Its rule picks an alpha far above this one's end.
PAPERS_PROCEDURE = {"criterion": "expectile", "rule": "1se", "alpha_min_ratio": 0.01}
METHODS = ("l1 retire", "SCAD retire", "huber", "sales", "defaults")


def _fit(method, exog, endog, tau):
    if method == "defaults":
        return RetireModel(endog, exog, tau).fit_cv()
    model = RetireModel(
        endog, exog, 0.5 if method == "huber" else tau, np.inf if method == "sales" else "mad"
    )
    return model.fit_cv(penalty="scad" if method == "SCAD retire" else "l1", **PAPERS_PROCEDURE)


def accuracy(params, truth):
    """The l2 error counts the intercept, as the paper's must: Huber's is its bias at tau = 0.8."""
    signal = truth[1:] != 0
    return {
        "l2": float(np.linalg.norm(params - truth)),
        "tpr": float(np.mean(params[1:][signal] != 0)),
        "fpr": float(np.mean(params[1:][~signal] != 0)),
    }


def draw(model, noise, tau, d, method, seed):
    cell = zlib.crc32(f"{model} {noise} {tau} {d}".encode())
    exog, endog, truth = make_sparse_regression(N, d, model, noise, tau, random_state=[cell, seed])
    fit = _fit(method, exog, endog, tau)
    return [{**accuracy(fit.params, truth), "converged": fit.converged}]


def _with_error(values):
    return f"{values.mean():.3f} ({values.sem():.3f})"


def _as_run(method, tau):
    """At tau = 0.5, Huber regression is l1 retire."""
    return "l1 retire" if method == "huber" and tau == 0.5 else method


def report(draws, methods):
    by_cell = draws.groupby(["model", "noise", "tau", "d", "method"])
    verdicts = []
    for cell, theirs in paper.RESULTS.items():
        rows = []
        for method in [*methods, "qr"]:
            ours = ["", "", ""]
            if method != "qr":
                found = by_cell.get_group((*cell, _as_run(method, cell[2])))
                ours = [_with_error(found[measure]) for measure in ("l2", "tpr", "fpr")]
            quoted = ["", "", ""]
            if method in theirs:
                l2, error, tpr, fpr = theirs[method]
                quoted = [f"{l2:.3f} ({error:.3f})", f"{tpr:.3f}", f"{fpr:.3f}"]
            rows.append(["qr (quoted)" if method == "qr" else method, *ours, *quoted])
        print("### {}, {} noise, tau {}, d = {}\n".format(*cell))
        print_table(["method", "l2", "TPR", "FPR", "paper's l2", "TPR", "FPR"], rows)
        if "defaults" in methods:
            verdicts.append(_verdict(cell, by_cell.get_group((*cell, "defaults")).l2, theirs))
    if verdicts:
        header = ["model", "noise", "tau", "d", "defaults", "paper's best", "z", "verdict"]
        print_table(header, verdicts)
    print(f"{(~draws.converged).sum()} of {len(draws)} chosen fits did not converge.")


def _verdict(cell, ours, theirs):
    best, error, *_ = min(theirs["l1 retire"], theirs["SCAD retire"])
    z = (ours.mean() - best) / np.hypot(ours.sem(), error)
    verdict = "better" if z < -2 else "level" if z <= 2 else "worse"
    return [*cell, _with_error(ours), f"{best:.3f} ({error:.3f})", f"{z:+.1f}", verdict]


def main():
    options = study.parser(__doc__)
    options.add_argument("--draws", type=int, default=100)
    options.add_argument("--first-seed", type=int, default=0)
    options.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    arguments = options.parse_args()
    seeds = range(
        arguments.first_seed, arguments.first_seed + (2 if arguments.quick else arguments.draws)
    )
    tasks = [
        {"model": model, "noise": noise, "tau": tau, "d": d, "method": method, "seed": seed}
        for seed in seeds
        for model, noise, tau, d in paper.RESULTS
        for method in dict.fromkeys(_as_run(method, tau) for method in arguments.methods)
    ]
    report(study.run("replication", draw, tasks, arguments), arguments.methods)


if __name__ == "__main__":
    main()
