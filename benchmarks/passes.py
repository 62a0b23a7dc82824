"""Passes over Dask data, and CPU time over pandas': python -m benchmarks.passes"""

import time
import warnings
from functools import partial
from unittest import mock

import dask.dataframe as dd
import pandas as pd
from threadpoolctl import threadpool_limits

import retire
from benchmarks.cluster import partition
from benchmarks.harness import Contender, hardware, print_table, race
from benchmarks.populations import flights
from retire.data.partitions import graph

PARTITIONS = 10
JOBS = {
    "fit, with its summary": lambda model: model.fit().summary(),
    "fit_expectiles, 5 taus": lambda model: model.fit_expectiles([0.1, 0.3, 0.5, 0.7, 0.9]),
    "fit_regularized": lambda model: model.fit_regularized(0.02),
    "fit_path, 100 alphas": lambda model: model.fit_path(n_alphas=100),
    "fit_cv": lambda model: model.fit_cv(),
    "fit_at_quantile": lambda model: model.fit_at_quantile(0.9),
    "fit_distribution": lambda model: model.fit_distribution(),
}
FLIGHTS = "arr_delay ~ dep_delay + distance + carrier + origin + C(month)"


def _simulated(count):
    return pd.concat(map(partition, range(count)), ignore_index=True)


def _run(job, formula, data):
    return job(retire.RetireModel.from_formula(formula, data, tau=0.9))


def _counted(job, formula, data):
    parts, calls, run = dd.from_pandas(data, PARTITIONS).persist(), [], graph.run
    with mock.patch.object(graph, "run", lambda *given: calls.append(1) or run(*given)):
        start = time.perf_counter()
        _run(job, formula, parts)
    return len(calls), f"{time.perf_counter() - start:.3g}"


def passes():
    columns = ["arr_delay", "dep_delay", "distance", "carrier", "origin", "month"]
    sets = {"300,000 x 40": ("y ~ .", _simulated(3)), "flights": (FLIGHTS, flights()[columns])}
    rows = [
        [name, *(cell for own in sets.values() for cell in _counted(job, *own))]
        for name, job in JOBS.items()
    ]
    header = [f"{name}: {what}" for name in sets for what in ("passes", "seconds")]
    print_table(["work", *header], rows)


def _cpu_seconds(data):
    start = time.process_time()
    _run(JOBS["fit, with its summary"], "y ~ .", data)
    return time.process_time() - start


def cpu_time():
    data = _simulated(PARTITIONS)
    frames = {"pandas": data, "Dask, persisted": dd.from_pandas(data, PARTITIONS).persist()}
    with threadpool_limits(1):
        found = race(
            [Contender(k, partial(_cpu_seconds, v), lambda _: 0, float) for k, v in frames.items()],
            5,
        )
    rows = [[k, f"{t:.3g}", f"{t / found['pandas'][0]:.2f}"] for k, (t, _) in found.items()]
    print_table(["1,000,000 x 40", "CPU seconds", "over pandas"], rows)


def main():
    print(hardware(), "\n")
    warnings.simplefilter("ignore")
    cpu_time()
    passes()


if __name__ == "__main__":
    main()
