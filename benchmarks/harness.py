"""Times contenders side by side, and measures how well each solved its own problem."""

import multiprocessing
import os
import platform
import statistics
import time
import weakref
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from retire.report.markup import as_markdown

OUTPUT = Path("build/benchmarks")
SLOW, VERY_SLOW = 2.0, 8.0  # seconds; such contenders are timed three times, or once
_DEFAULT_THREADS = max(library["num_threads"] for library in threadpool_info())
_SPREADS = {}  # by the matrix that they belong to


class Unavailable(Exception):
    """A peer is not installed."""


@dataclass
class Contender:
    """`run` does the work that is timed, and `kkt` judges what it returned."""

    name: str
    run: Callable[[], Any]
    kkt: Callable[[Any], float]
    clock: Callable[[Any], float] | None = None  # for a peer that times itself in another process
    compiles: bool = False  # on its first run

    def timed(self):
        start = time.perf_counter()
        answer = self.run()
        elapsed = time.perf_counter() - start
        return (self.clock(answer) if self.clock else elapsed), answer


def on_all_threads(contender):
    """The same with BLAS's default threads, as users have it. All else runs on one."""

    def run():
        with threadpool_limits(_DEFAULT_THREADS):
            start = time.perf_counter()
            return contender.run(), time.perf_counter() - start

    name = f"{contender.name}, {_DEFAULT_THREADS} threads"
    return Contender(name, run, lambda answer: contender.kkt(answer[0]), lambda answer: answer[1])


def race(contenders, rounds):
    """Median seconds and KKT residual by name. Taking turns spreads the machine's noise evenly."""
    answers, times = {}, {contender.name: [] for contender in contenders}
    for contender in contenders:
        seconds, answers[contender.name] = contender.timed()
        if seconds > VERY_SLOW and not contender.compiles:  # so long a run needs no warm-up
            times[contender.name].append(seconds)
    for _ in range(rounds):
        for contender in contenders:
            done = times[contender.name]
            if not done or done[0] < (VERY_SLOW if len(done) < 3 else SLOW):
                done.append(contender.timed()[0])
    return {c.name: (statistics.median(times[c.name]), c.kkt(answers[c.name])) for c in contenders}


def huber_score(resid, tau=0.5, gamma=np.inf):
    return np.abs(tau - (resid < 0)) * resid.clip(-gamma, gamma)


def centred_pull(exog, score):
    return ((score - score.mean()) @ exog)[1:] / len(score)


def spreads(exog):
    """The slopes' standard deviations, and 1 for a constant column."""
    if id(exog) not in _SPREADS:
        shares = np.full(exog.shape[0], 1 / exog.shape[0])
        variance = shares @ (exog * exog) - (shares @ exog) ** 2
        _SPREADS[id(exog)] = np.sqrt(np.where(variance > 0, variance, 1))[1:]
        weakref.finalize(exog, _SPREADS.pop, id(exog))
    return _SPREADS[id(exog)]


def group_kkt(exog, score, params, level, size, whiten):
    """The same for a group lasso on runs of `size` slopes, each orthonormalised if `whiten`."""
    pull, slopes = centred_pull(exog, score).reshape(-1, size, 1), params[1:].reshape(-1, size, 1)
    if whiten:
        blocks = (exog[:, 1:] - exog[:, 1:].mean(axis=0)).T.reshape(len(pull), size, -1)
        roots = np.linalg.cholesky(blocks @ blocks.swapaxes(1, 2) / len(score))
        pull, slopes = np.linalg.solve(roots, pull), roots.swapaxes(1, 2) @ slopes
    norms = np.linalg.norm(slopes, axis=1, keepdims=True)
    net = np.linalg.norm(pull - level * slopes / np.where(norms > 0, norms, 1), axis=1)
    worst = max(np.max(net - level * (norms[:, 0] == 0)), abs(score.mean()))
    return worst / np.sqrt(np.mean(score**2))


def kkt_residual(exog, score, params, l1=0.0, l2=0.0):
    """retire's definition for any loss's scores. The first column is the constant."""
    pull, slopes = centred_pull(exog, score) - l2 * params[1:], params[1:]
    violation = np.where(slopes == 0, np.abs(pull) - l1, np.abs(pull - l1 * np.sign(slopes)))
    worst = max(np.max(violation / spreads(exog)), abs(score.mean()))
    return worst / np.sqrt(np.mean(score**2))


def new_process():
    """Spawned, since a fork would start with its parent's memory."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def in_new_process(function, *arguments):
    with new_process() as pool:
        return pool.submit(function, *arguments).result()


def peak_gib():
    """The most memory that this process has held. It needs Linux."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 2**20


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = models[0] if models else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def print_table(header, rows):
    print(as_markdown([header, *([str(cell) for cell in row] for row in rows)]), "\n", flush=True)
