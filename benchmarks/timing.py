"""The paper's timing study (section 5.2): l1 retire against l1 quantile regression."""

import time
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import GridSearchCV

from benchmarks import study
from benchmarks.harness import OUTPUT, Unavailable, print_table
from benchmarks.peers import r
from benchmarks.replication import PAPERS_PROCEDURE, accuracy
from retire import RetireModel
from retire.datasets import make_sparse_regression

NOISES = {"normal": "N(0, 2)", "t": "t(2.1)"}


def _retire(exog, endog):
    alphas = RetireModel(endog, exog, gamma="mad").fit_path(n_alphas=1).alphas * np.geomspace(
        1, 0.01, 50
    )
    model = RetireModel(endog, exog, gamma="mad")
    return model.fit_cv(penalty="l1", alphas=alphas, **PAPERS_PROCEDURE).params


def _quantile(exog, endog):
    signs = 0.5 - (endog < np.median(endog))
    largest = np.abs(signs @ exog[:, 1:]).max() / len(endog)
    grid = {"alpha": largest * np.geomspace(1, 0.01, 50)}
    search = GridSearchCV(QuantileRegressor(), grid, scoring="neg_mean_absolute_error", cv=10)
    best = search.fit(exog[:, 1:], endog).best_estimator_
    return np.r_[best.intercept_, best.coef_]


def _timed(fit, exog, endog):
    start = time.process_time()
    params = fit(exog, endog)
    return time.process_time() - start, params


# name: (function giving seconds and coefficients, draws, largest d). The exact peer is very slow.
METHODS = {
    "l1 retire": (partial(_timed, _retire), 100, 500),
    "smoothed l1 QR, conquer": (r.conquer_cv, 10, 500),
    "exact l1 QR, scikit-learn": (partial(_timed, _quantile), 1, 300),
}


def draw(method, noise, d, seed):
    exog, endog, truth = make_sparse_regression(d // 2, d, noise=noise, random_state=[d, seed])
    seconds, params = METHODS[method][0](exog, endog)
    return [{"seconds": seconds, **accuracy(params, truth)}]


def _installed():
    try:
        r.conquer_cv(*make_sparse_regression(40, 3, random_state=0)[:2])
    except Unavailable as error:
        print(f"Skipped: {error}.")
        return {name: entry for name, entry in METHODS.items() if entry[0] is not r.conquer_cv}
    return METHODS


def plot(draws):
    figure, axes = plt.subplots(2, 2, figsize=(8, 5.6), sharex=True, layout="constrained")
    for (error_axis, time_axis), (noise, label) in zip(axes, NOISES.items(), strict=True):
        for method, rows in draws[draws.noise == noise].groupby("method", sort=False):
            means, count = rows.groupby("d")[["l2", "seconds"]].mean(), rows.seed.nunique()
            error_axis.plot(
                means.l2, marker="o", label=f"{method} ({count} draw{'s' * (count > 1)})"
            )
            time_axis.semilogy(means.seconds, marker="o")
        error_axis.set(title=f"{label} noise", ylabel="l2 error", ylim=0)
        time_axis.set(title=f"{label} noise", ylabel="seconds, ten-fold CV")
    axes[0, 0].legend()
    figure.supxlabel("d, with n = d / 2")
    return figure


def main():
    arguments = study.parser(__doc__).parse_args()
    tasks = [
        {"method": method, "noise": noise, "d": d, "seed": seed}
        for method, (_, count, largest) in _installed().items()
        for d in range(100, (100 if arguments.quick else largest) + 1, 100)
        for noise in NOISES
        for seed in range(1 if arguments.quick else count)
    ]
    draws = study.run("timing", draw, tasks, arguments)
    means = draws.groupby(["noise", "d", "method"])[["l2", "seconds"]].mean().round(3).reset_index()
    print_table(list(means.columns), means.to_numpy().tolist())
    plot(draws).savefig(OUTPUT / "timing.png", dpi=100)
    print(f"Wrote {OUTPUT / 'timing.png'}")


if __name__ == "__main__":
    main()
