"""Time and peak extra memory, as rows and columns grow: python -m benchmarks.scaling [part ...]"""

import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.harness import hardware, in_new_process, peak_gib, print_table
from retire import RetireModel
from retire.datasets import make_sparse_regression

TALL = {
    "fit": lambda model: model.fit().bse,
    "fit_regularized, l1": lambda model: model.fit_regularized(0.02, penalty="l1"),
    "fit_regularized, SCAD": lambda model: model.fit_regularized(0.02),
}
WIDE = {
    "fit_path, l1": lambda model: model.fit_path(penalty="l1"),
    "fit_path, SCAD": lambda model: model.fit_path(),
}
FOLDS = {
    f"fit_cv, n_jobs={n_jobs}": lambda model, n_jobs=n_jobs: model.fit_cv(n_jobs=n_jobs)
    for n_jobs in (1, 2)
}


def measure(n, d, works, orders="CF"):
    exog, endog, _ = make_sparse_regression(n, d, noise="t", random_state=0)
    rows = {name: [f"{n:,} x {d + 1:,}", name] for name in works}
    for order in orders:
        exog = np.asarray(exog, order=order)
        for name, work in works.items():
            tracemalloc.start()  # the kernel allocates through NumPy, so this sees everything
            start = time.perf_counter()
            work(RetireModel(endog, exog, 0.8))
            seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            rows[name] += [f"{seconds:.3g}", f"{peak / exog.nbytes:.2f}"]
    return list(rows.values())


def wide_formulas():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(1000, 5001))).add_prefix("v")
    for label, terms in ("v0 ~ .", "."), ("written out", " + ".join(data.columns[1:])):
        start = time.perf_counter()
        model = RetireModel.from_formula(f"v0 ~ {terms}", data)
        built = time.perf_counter() - start
        fit = model.fit_regularized(0.1)
        start = time.perf_counter()
        fit.predict(data)
        yield label, f"{built:.2f}", f"{time.perf_counter() - start:.2f}"


def _panel(n):
    """Ten rows for each unit, in no order, and twenty periods."""
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"unit": generator.permutation(n) // 10})
    data["period"] = generator.integers(20, size=n)
    effect = generator.standard_normal(n // 10)[data.unit] + data.period / 10
    data["x"], data["z"] = generator.standard_normal((2, n)) + [[0.5], [0]] * effect.to_numpy()
    return data.assign(y=effect + data.x - data.z + generator.lognormal(size=n))


def absorbed(n):
    """Run in a process of its own, whose peak memory then counts the data too."""
    data = _panel(n)
    with threadpool_limits(1):
        start = time.perf_counter()
        model = RetireModel.from_formula("y ~ x + z | unit + period", data, tau=0.9)
        fit = model.fit(bias_correction=False)
        seconds = time.perf_counter() - start
    assert fit.converged
    return f"{n:,}", f"{n // 10:,}", f"{seconds:.3g}", fit.n_iter, f"{peak_gib():.2f}"


def panels():
    header = ["rows", "units", "seconds", "Newton steps", "peak GiB of the process"]
    print_table(header, [in_new_process(absorbed, n) for n in (10**5, 10**6, 10**7)])


def sizes():
    with threadpool_limits(1):
        rows = [row for n in (10**5, 10**6, 10**7) for row in measure(n, 19, TALL)]
        rows += measure(1000, 50_000, WIDE) + measure(20_000, 199, FOLDS)
        header = [
            "size",
            "work",
            "C order: seconds",
            "copies of X",
            "F order: seconds",
            "copies of X",
        ]
        print_table(header, rows)
        print_table(
            ["formula, 1,000 x 5,000", "model: seconds", "predict: seconds"], wide_formulas()
        )


PARTS = {"sizes": sizes, "panels": panels}


def main():
    print(hardware(), "\n")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()


if __name__ == "__main__":
    main()
