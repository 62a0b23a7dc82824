"""Coverage of 95% intervals, and the size and power of the slope test."""

import numpy as np
from scipy import stats

from benchmarks import alarms, panels, risk, sizes, skewed, study, treated
from benchmarks.harness import print_table
from benchmarks.populations import expectile
from retire import RetireModel
from retire.datasets import make_sparse_regression

LAWS = {"normal": stats.norm(), "t(3)": stats.t(3)}
SLOPES = np.array([1.0, -1.0, 0.5, 0.0])
CLUSTER_SIZE = 5
N_BOOT = 199
BATCH = 50  # draws per task
REPORTS = {
    **skewed.REPORTS,
    "sizes": sizes.report,
    "alarms": alarms.report,
    "panels": panels.report,
    "treated": treated.report,
    "risk": risk.report,
}


def _sample(generator, n, law, clustered):
    """Clustered rows share half the variance of each covariate and of the noise's normal score."""
    normal = generator.standard_normal((n, 5))
    if clustered:
        shared = generator.standard_normal((n // CLUSTER_SIZE, 5)).repeat(CLUSTER_SIZE, axis=0)
        normal = (normal + shared) / np.sqrt(2)
    exog = np.column_stack([np.ones(n), normal[:, :4]])
    return exog, normal[:, :4] @ SLOPES, law.ppf(stats.norm.cdf(normal[:, 4]))


def intervals(n, tau, noise, gamma, batch):
    law, generator = LAWS[noise], np.random.default_rng([1, n, batch])
    truth, rows = np.r_[expectile(law, tau), SLOPES], []
    for _ in range(BATCH):
        exog, signal, errors = _sample(generator, n, law, clustered=False)
        fit = RetireModel(signal + errors, exog, tau, gamma).fit()
        exog, signal, errors = _sample(generator, n, law, clustered=True)
        clustered = RetireModel(signal + errors, exog, tau, gamma).fit(
            cov_type="cluster", cov_kwds={"groups": np.arange(n) // CLUSTER_SIZE}, use_t=True
        )
        found = {
            "default": fit,
            "Bahadur": fit.get_robustcov_results("bahadur"),
            "HC3": fit.get_robustcov_results("HC3"),
            "cluster": clustered,
            "bootstrap": fit.bootstrap(N_BOOT, random_state=generator),
        }
        for kind, result in found.items():
            low, high = result.conf_int().T
            covered = (low <= truth) & (truth <= high)
            rows.append({"kind": kind, "slopes": covered[1:].mean(), "intercept": int(covered[0])})
    return rows


def slope_test(n, noise, spread, batch):
    """The noise's scale is 1 + spread * x1, with x1 cut at 3. At zero, all slopes are equal."""
    generator, rows = np.random.default_rng([2, n, batch]), []
    for _ in range(BATCH):
        exog, signal, errors = _sample(generator, n, LAWS[noise], clustered=False)
        model = RetireModel(signal + (1 + spread * exog[:, 1].clip(-3, 3)) * errors, exog)
        for kind in (None, "bahadur", "HC3"):
            test = model.fit_expectiles([0.1, 0.5, 0.9], cov_type=kind).test_equal_slopes()
            rows.append({"kind": kind or "default", "rejected": int(test.pvalue < 0.05)})
    return rows


def debiased(tau, noise, seed):
    exog, endog, truth = make_sparse_regression(
        400, 500, "expectile", noise, tau, random_state=seed
    )
    terms = [*range(1, 21), *range(100, 500, 40)]  # signals, their neighbours, and far columns
    rows = []
    for penalty in ("scad", "l1"):
        fit = RetireModel(endog, exog, tau).fit_cv(cv=5, penalty=penalty, alpha_min_ratio=0.03)
        frame = fit.debias(terms)
        covered = ((frame.lower <= truth[terms]) & (truth[terms] <= frame.upper)).to_numpy()
        zero = truth[terms] == 0
        rows.append(
            {"penalty": penalty, "zero": covered[zero].mean(), "signal": covered[~zero].mean()}
        )
    return rows


def _show(draws, rows, column, measures):
    """A row per combination of `rows`, and per value of `column` a cell of the mean measures."""
    means = draws.groupby([*rows, column], sort=False)[measures].mean()
    cells = means.apply(lambda row: " / ".join(f"{value:.3f}" for value in row), axis=1)
    table = cells.unstack(column)[draws[column].unique()].reset_index()
    print(f"Cells: {' / '.join(measures)}\n")
    print_table(list(map(str, table.columns)), table.to_numpy().tolist())


def main():
    options = study.parser(__doc__)
    options.add_argument("--only", choices=[*REPORTS, "intervals", "slopes", "debiased"])
    arguments = options.parse_args()
    lengths, noises = [200, 2000], list(LAWS)

    def count(full):
        return range(1 if arguments.quick else full)

    for name, report in REPORTS.items():
        if arguments.only in (None, name):
            report(arguments)
    if arguments.only in (None, "intervals"):
        tasks = study.grid(
            batch=count(6), gamma=["auto", "mad"], noise=noises, n=lengths, tau=[0.1, 0.5, 0.9]
        )
        draws = study.run("intervals", intervals, tasks, arguments)
        _show(draws, ["gamma", "noise", "n", "tau"], "kind", ["slopes", "intercept"])
    if arguments.only in (None, "slopes"):
        tasks = study.grid(batch=count(40), noise=noises, n=lengths, spread=[0, 0.1, 0.2])
        draws = study.run("slopes", slope_test, tasks, arguments)
        _show(draws, ["noise", "n", "kind"], "spread", ["rejected"])
    if arguments.only in (None, "debiased"):
        tasks = study.grid(seed=count(100), noise=["normal", "t"], tau=[0.5, 0.8])
        draws = study.run("debiased", debiased, tasks, arguments)
        _show(draws, ["noise", "tau"], "penalty", ["zero", "signal"])


if __name__ == "__main__":
    main()
