"""The default on real, skewed outcomes: its coverage, its error, and its resistance to outliers."""

import numpy as np

from benchmarks import study
from benchmarks.harness import print_table
from benchmarks.populations import REAL, population
from retire import RetireModel

BATCH = 20  # draws per task
GAMMAS = {"auto": "auto", "resistant": "resistant", "inf": np.inf}
SKEWED = [*REAL, "lognormal"]
OUTLIERS = {"none": (0, 0), "one of 1e9": (1, 1e9), "ten of 999999": (10, 999_999)}
CLUSTER_SIZES = {
    "5 to 50 rows": np.arange(5, 55, 5),
    "one of 150 rows, nine of 5 to 45": np.r_[150, np.arange(5, 50, 5)],
}


def _samples(name, tau, n, batch):
    source, generator = population(name, tau), np.random.default_rng([3, n, batch])
    return source, (source.sample(n, generator) for _ in range(BATCH))


def fits(name, tau, n, batch):
    source, samples = _samples(name, tau, n, batch)
    rows = []
    for sample in samples:
        found = {key: RetireModel(*sample, tau, gamma).fit() for key, gamma in GAMMAS.items()}
        row = {f"{key} error": source.squared_error(fit) for key, fit in found.items()}
        row |= {key: source.coverage(fit) for key, fit in found.items()}
        row["jackknife"] = source.coverage(found["auto"].get_robustcov_results("jackknife"))
        rows.append(row)
    return rows


def cross_validated(name, tau, n, batch):
    source, samples = _samples(name, tau, n, batch)
    return [
        {
            f"{key} error": source.squared_error(RetireModel(*sample, tau, gamma).fit_cv())
            for key, gamma in GAMMAS.items()
        }
        for sample in samples
    ]


def contaminated(name, tau, outliers, batch):
    source, samples = _samples(name, tau, 2000, batch)
    (count, value), rows = OUTLIERS[outliers], []
    for endog, exog in samples:
        endog[:count] = value
        found = {key: RetireModel(endog, exog, tau, key).fit() for key in ("auto", "resistant")}
        rows.append({key: source.squared_error(fit) for key, fit in found.items()})
    return rows


def few_clusters(sizes, tau, batch):
    """One covariate varies by cluster alone. The other and the noise share half their variance."""
    generator, rows = np.random.default_rng([4, batch]), []
    groups = np.repeat(np.arange(10), CLUSTER_SIZES[sizes])
    for _ in range(5 * BATCH):
        shared = generator.standard_normal((10, 3))[groups]
        mixed = (shared + generator.standard_normal(shared.shape)) / np.sqrt(2)
        exog = np.column_stack([np.ones(len(groups)), shared[:, 0], mixed[:, 1]])
        fit, row = RetireModel(mixed[:, 2], exog, tau).fit(), {}
        for kind in ("cluster", "jackknife"):
            low, high = fit.get_robustcov_results(kind, True, groups=groups).conf_int()[1:].T
            row[kind] = float(np.mean((low <= 0) & (high >= 0)))
        rows.append(row)
    return rows


def _means(name, function, arguments, batches, /, **factors):
    tasks = study.grid(**factors, batch=range(1 if arguments.quick else batches))
    draws = study.run(name, function, tasks, arguments).drop(columns="batch")
    return draws.groupby(list(factors), sort=False).mean()


def _print(title, frame):
    print(f"{title}\n")
    frame = frame.map("{:.3f}".format).reset_index()
    print_table(list(frame.columns), frame.to_numpy().tolist())


def _with_ratios(means):
    """Root mean squared errors, over that of infinite gamma."""
    errors = ["auto error", "resistant error"]
    means[errors] = np.sqrt(means[errors].div(means["inf error"], axis=0))
    return means.drop(columns="inf error")


def report_fits(arguments):
    factors = {"n": [5000, 20_000, 300], "tau": [0.5, 0.9, 0.99], "name": [*SKEWED, "t(2.1)"]}
    cells = _with_ratios(_means("skewed", fits, arguments, 10, **factors))
    _print("Coverage, and error over that of infinite gamma", cells)
    skewed = cells.query("name in @SKEWED", local_dict={"SKEWED": SKEWED})
    _print("Means over the skewed outcomes", skewed.groupby(["n", "tau"], sort=False).mean())


def report_cv(arguments):
    factors = {"name": ["wealth"], "n": [5000, 20_000], "tau": [0.5, 0.9]}
    cells = _with_ratios(_means("skewed-cv", cross_validated, arguments, 3, **factors))
    _print("Error of fit_cv over that of infinite gamma", cells)


def report_outliers(arguments):
    factors = {"name": [*SKEWED, "normal"], "outliers": list(OUTLIERS), "tau": [0.5, 0.9]}
    means = _means("contaminated", contaminated, arguments, 10, **factors)
    ratios = np.sqrt(means["auto"] / means["resistant"]).unstack(["outliers", "tau"])
    ratios.columns = [f"{outliers}, tau {tau}" for outliers, tau in ratios.columns]
    _print("Error of 'auto' over that of 'resistant', with outliers among 2,000 rows", ratios)


def report_clusters(arguments):
    factors = {"sizes": list(CLUSTER_SIZES), "tau": [0.5, 0.9]}
    cells = _means("clusters", few_clusters, arguments, 20, **factors)
    _print("Coverage of the slopes with ten clusters", cells)


REPORTS = {
    "skewed": report_fits,
    "cv": report_cv,
    "outliers": report_outliers,
    "clusters": report_clusters,
}
