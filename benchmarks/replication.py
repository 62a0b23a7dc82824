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
CELL = ("model", "noise", "tau", "d")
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
    groups = draws.groupby([*CELL, "method"])

    def found(cell, method):
        return groups.get_group((*cell, _as_run(method, cell[2])))

    for measure, position in ("l2", 0), ("tpr", 2), ("fpr", 3):
        rows = []
        for cell, theirs in paper.RESULTS.items():
            quoted = {method: f"{values[position]:.3f}" for method, values in theirs.items()}
            pairs = [[_with_error(found(cell, m)[measure]), quoted.get(m)] for m in methods]
            rows.append([*cell, *(" / ".join(filter(None, pair)) for pair in pairs), quoted["qr"]])
        print(f"{measure}: ours (Monte Carlo error) / the paper's\n")
        print_table([*CELL, *methods, "qr, quoted"], rows)
    if "defaults" in methods:
        rows = [_verdict(cell, found(cell, "defaults").l2) for cell in paper.RESULTS]
        print_table([*CELL, "defaults", "paper's best", "z", "verdict"], rows)
    print(f"{(~draws.converged).sum()} of {len(draws)} chosen fits did not converge.")


def _verdict(cell, ours):
    best, error, *_ = min(paper.RESULTS[cell][method] for method in ("l1 retire", "SCAD retire"))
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
