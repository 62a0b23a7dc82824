"""A fit to Parquet files larger than the workers' memory: python -m benchmarks.cluster [--quick]"""

import logging
import os
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from benchmarks.harness import hardware, in_new_process, peak_gib, print_table
from retire import RetireModel
from retire.data.partitions import graph

ROWS, COLUMNS = 100_000, 40  # of one file
GIB_PER_FILE = ROWS * COLUMNS * 8 / 2**30
FILES = 136  # 4.05 GiB


def write(folder, count):
    for number in range(count):
        generator = np.random.default_rng(number)
        data = pd.DataFrame(generator.standard_normal((COLUMNS - 1, ROWS)).T).add_prefix("x")
        data["y"] = (
            data.x0 - data.x1 + np.exp(0.3 * data.x0 + 1.2 * generator.standard_normal(ROWS))
        )
        data.to_parquet(folder / f"{number:04}.parquet", compression=None, use_dictionary=False)


def fit(files, n_workers, loses_one):
    """Run in a process of its own, whose peak memory is then the client's and the scheduler's."""
    passes, run = [], graph.run
    with (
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
            if loses_one and len(passes) == 5:  # killed in the middle of this pass
                threading.Timer(0.5, os.kill, [cluster.workers[0].pid, signal.SIGKILL]).start()
            return run(*given)

        graph.run, first_pid = counted, cluster.workers[0].pid
        client.run(exec, "import retire, dask.dataframe")
        start = time.perf_counter()
        results = RetireModel.from_formula("y ~ .", dd.read_parquet(files), tau=0.9).fit()
        results.summary()
        seconds = time.perf_counter() - start
        assert (cluster.workers[0].pid != first_pid) == loses_one
    assert results.converged
    return seconds, len(passes), peak_gib(), np.r_[results.params, results.bse, results.gamma]


def main():
    print(hardware(), "\n")
    most = 16 if "--quick" in sys.argv else FILES
    # The short runs take turns, so that a drift in the machine's speed reaches both.
    runs = [(most // 4, 1, False), (most // 4, 2, False)] * 3 + [(most // 4, 2, True)]
    runs += [(most, 1, False), (most, 2, False)]
    measured, answers, rows = {}, {}, []
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), most)
        files = sorted(map(str, Path(folder).iterdir()))
        for count, *setting in runs:
            outcome = in_new_process(fit, files[:count], *setting)
            measured.setdefault((count, *setting), []).append(outcome)
    for (count, n_workers, loses_one), outcomes in measured.items():
        seconds, passes, peaks, digits = zip(*outcomes, strict=True)
        is_same = bool(np.all(answers.setdefault(count, digits[0]) == np.array(digits)))
        workers = f"{n_workers}{', one killed' * loses_one}"
        times = ", ".join(f"{each:.3g}" for each in sorted(seconds))
        figures = max(passes), times, f"{max(peaks):.2f}", is_same
        rows.append([f"{count * ROWS:,}", f"{count * GIB_PER_FILE:.2f}", workers, *figures])
    print_table(
        ["rows", "GiB", "workers", "passes", "seconds", "client's GiB", "same digits"], rows
    )


if __name__ == "__main__":
    main()
