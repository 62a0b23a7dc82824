"""A fit to Parquet files larger than the workers' memory.

python -m benchmarks.cluster [--quick] [--diagnostics]
"""

import logging
import os
import signal
import sys
import tempfile
import threading
import time
from concurrent.futures import wait
from contextlib import ExitStack, suppress
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster

from benchmarks.harness import hardware, new_process, peak_gib, print_table
from retire import RetireModel
from retire.data.partitions import graph

ROWS, COLUMNS = 100_000, 40  # of one file
GIB_PER_FILE = ROWS * COLUMNS * 8 / 2**30
FILES = 136  # 4.05 GiB
TURN = {1: 4.0, 2: 2.5}  # seconds by count of workers, so that the fits end at about one time
# Dask's profiler and lag timer wake each process up to 150 times a second. With two cores, they
# have a spare one beside one worker, but not beside two. --diagnostics leaves them on.
NO_DIAGNOSTICS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
}


def partition(number):
    generator = np.random.default_rng(number)
    data = pd.DataFrame(generator.standard_normal((COLUMNS - 1, ROWS)).T).add_prefix("x")
    noise = np.exp(0.3 * data.x0 + 1.2 * generator.standard_normal(ROWS))
    return data.assign(y=data.x0 - data.x1 + noise)


def write(folder, count):
    for number in range(count):
        path = folder / f"{number:04}.parquet"
        partition(number).to_parquet(path, compression=None, use_dictionary=False)


def fit(files, n_workers, loses_one):
    """Run in a process of its own, whose peak memory is then the client's and the scheduler's."""
    passes, run = [], graph.run
    with (
        dask.config.set({} if "--diagnostics" in sys.argv else NO_DIAGNOSTICS),
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            memory_limit="1GiB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):

        def counted(*given):
            passes.append(1)
            if loses_one and len(passes) == 4:  # killed in the middle of this pass
                threading.Timer(0.5, os.kill, [cluster.workers[0].pid, signal.SIGKILL]).start()
            return run(*given)

        graph.run, first_pid = counted, cluster.workers[0].pid
        client.run(exec, "import retire, dask.dataframe")
        start = time.monotonic()
        results = RetireModel.from_formula("y ~ .", dd.read_parquet(files), tau=0.9).fit()
        results.summary()
        span = start, time.monotonic()
        assert (cluster.workers[0].pid != first_pid) == loses_one
    assert results.converged
    return span, len(passes), peak_gib(), np.r_[results.params, results.bse, results.gamma]


def signal_family(process, number):
    for each in [process, *process.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            each.send_signal(number)


def in_turns(settings):
    """Fit with each setting, one running while the others are paused, and count its own seconds.

    A shared machine's speed can drift by a half between two long fits.
    """
    most = max(len(files) for files, _, _ in settings)
    with ExitStack() as stack:
        runs = []
        for files, n_workers, loses_one in settings:
            pool = stack.enter_context(new_process())
            process = psutil.Process(pool.submit(os.getpid).result())
            signal_family(process, signal.SIGSTOP)
            stack.callback(signal_family, process, signal.SIGCONT)
            length = TURN[n_workers] * len(files) / most
            runs.append((process, pool.submit(fit, files, n_workers, loses_one), length, []))
        while waiting := [run for run in runs if not run[1].done()]:
            for process, future, length, turns in waiting:
                began = time.monotonic()
                signal_family(process, signal.SIGCONT)
                wait([future], timeout=length if len(waiting) > 1 else None)
                signal_family(process, signal.SIGSTOP)
                turns.append((began, time.monotonic()))
    for _, future, _, turns in runs:
        span, *rest = future.result()
        yield np.diff(np.clip(turns, *span)).sum(), *rest


def main():
    print(hardware(), "\n")
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), 16 if "--quick" in sys.argv else FILES)
        every = sorted(map(str, Path(folder).iterdir()))
        quarter = every[: len(every) // 4]
        timed = [(files, n_workers, False) for files in (quarter, every) for n_workers in (1, 2)]
        killed = [(quarter, 2, True)]
        outcomes = zip(timed + killed, [*in_turns(timed), *in_turns(killed)], strict=True)
    answers, rows = {}, []
    for (files, n_workers, loses_one), (seconds, passes, peak, answer) in outcomes:
        is_same = np.array_equal(answers.setdefault(len(files), answer), answer)
        size = f"{len(files) * ROWS:,}", f"{len(files) * GIB_PER_FILE:.2f}"
        workers = f"{n_workers}{', one killed' * loses_one}"
        rows.append([*size, workers, passes, f"{seconds:.3g}", f"{peak:.2f}", is_same])
    print_table(
        ["rows", "GiB", "workers", "passes", "seconds", "client's GiB", "same digits"], rows
    )


if __name__ == "__main__":
    main()
