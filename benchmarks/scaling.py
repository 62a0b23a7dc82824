"""Time and peak extra memory, as rows and columns grow: python -m benchmarks.scaling [part ...]"""

import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.harness import Contender, hardware, in_new_process, peak_gib, print_table, race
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


def _workers(n, layout):
    """Five rows per worker and ten workers per firm. One worker in five moves once: to the next
    firm along a chain, to one nearby on a grid, or to any."""
    generator, worker = np.random.default_rng(0), np.arange(n) // 5
    count, side = n // 50, int((n // 50) ** 0.5)
    jumps = {
        "chain": np.ones(n // 5, int),
        "grid": generator.choice([1, side], n // 5),
        "random": generator.integers(count, size=n // 5),
    }[layout]
    moved = (worker % 5 == 0) & (np.arange(n) % 5 > 2)
    firm = (worker // 10 + moved * jumps[worker]) % count
    effect = generator.standard_normal(n // 5)[worker] + generator.standard_normal(count)[firm]
    x = generator.standard_normal(n) + effect / 2
    endog = effect + x + generator.lognormal(size=n)
    return lambda: RetireModel(endog, x, 0.9, absorb=[worker, firm]).fit(bias_correction=False)


def _medians(works):
    found = race([Contender(str(k), work, lambda _: 0) for k, work in enumerate(works)], 5)
    return [seconds for seconds, _ in found.values()]


def workers():
    rows = []
    with threadpool_limits(1):
        for layout in "chain", "grid", "random":
            small, large = _medians([_workers(n, layout) for n in (50_000, 500_000)])
            rows.append([layout, f"{small:.3g}", f"{large:.3g}", f"{large / small:.1f}"])
    print_table(["firms", "50,000 rows: seconds", "500,000 rows", "ratio"], rows)


def effects():
    """An l1 path and the cluster jackknife, on 200,000 x 50 with 20,000 levels."""
    exog, endog, _ = make_sparse_regression(200_000, 50, noise="t", random_state=0)
    generator, slopes = np.random.default_rng(0), np.ascontiguousarray(exog[:, 1:])
    unit = generator.permutation(200_000) // 10
    shifted = endog + generator.standard_normal(20_000)[unit]
    plain, absorbed = RetireModel(endog, exog, 0.8), RetireModel(shifted, slopes, 0.8, absorb=unit)
    works = {
        "l1 path without effects": lambda: plain.fit_path(penalty="l1"),
        "l1 path": lambda: absorbed.fit_path(penalty="l1"),
        "fit, clustered": lambda: absorbed.fit(bias_correction=False),
        "fit, jackknife": lambda: absorbed.fit(cov_type="jackknife", bias_correction=False),
    }
    with threadpool_limits(1):
        rows = []
        for (name, work), seconds in zip(works.items(), _medians(works.values()), strict=True):
            tracemalloc.start()
            work()
            rows.append(
                [
                    name,
                    f"{seconds:.3g}",
                    f"{tracemalloc.get_traced_memory()[1] / slopes.nbytes:.2f}",
                ]
            )
            tracemalloc.stop()
    print_table(["work", "seconds", "copies of X"], rows)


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


PARTS = {"sizes": sizes, "panels": panels, "workers": workers, "effects": effects}


def main():
    print(hardware(), "\n")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()


if __name__ == "__main__":
    main()
