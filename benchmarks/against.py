"""This checkout against an earlier commit: python -m benchmarks.against commit [case ...]

Each has a process of its own, and they take turns at our jobs in benchmarks.speed, on one thread.
"""

import argparse
import os
import statistics
import subprocess
import sys
import warnings
from contextlib import ExitStack
from functools import partial
from unittest import mock

from threadpoolctl import threadpool_limits

from benchmarks.harness import OUTPUT, Contender, hardware, new_process, print_table, race

_ROUNDS, _LEAST_TURN = 5, 0.2  # the latter in seconds
_CONTENDERS = []  # those of the current case, in a worker


def built(commit):
    """A folder with that commit's package."""
    name = subprocess.check_output(["git", "rev-parse", "--short", commit], text=True).strip()
    site, source = OUTPUT.resolve() / name, OUTPUT.resolve() / f"{name}.tar"
    if not site.exists():
        OUTPUT.mkdir(parents=True, exist_ok=True)
        subprocess.run(["git", "archive", "--prefix=retire/", "-o", source, name], check=True)
        pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, source]
        subprocess.run(pip, check=True)
    return site


def _prepare(case):
    from benchmarks import speed

    warnings.simplefilter("ignore")
    threadpool_limits(1)
    load, adapters, *_ = speed.CASES[case]
    inputs = load()
    _CONTENDERS[:] = [adapter(*inputs) for adapter in adapters if _is_ours(adapter)]
    return sys.modules["retire"].__path__[0], [each.name for each in _CONTENDERS]


def _is_ours(adapter):
    function = getattr(adapter, "func", adapter)
    return "ours" in (function.__module__.split(".")[-1], function.__name__)


def _seconds(k):
    """A short job is repeated, since the other process has just had the caches."""
    times = []
    while sum(times) < _LEAST_TURN:
        times.append(_CONTENDERS[k].timed()[0])
    return statistics.median(times)


def _ask(pool, function, *arguments):
    return pool.submit(function, *arguments).result()


def compare(pools, case):
    (here, names), (there, _) = (_ask(pool, _prepare, case) for pool in pools)
    assert here != there, "both processes found the same package"
    for k, name in enumerate(names):
        both = [
            Contender(str(side), partial(_ask, pool, _seconds, k), lambda _: 0, float)
            for side, pool in enumerate(pools)
        ]
        now, then = (seconds for seconds, _ in race(both, _ROUNDS).values())
        yield case, name, f"{now:.3g}", f"{then:.3g}", f"{now / then:.2f}"


def main():
    from benchmarks import speed

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("cases", nargs="*", help="by default all but smooths, which 0.2 lacks")
    arguments = parser.parse_args()
    cases = arguments.cases or [case for case in speed.CASES if not case.startswith("smooths")]
    print(hardware(), "\n")
    with ExitStack() as stack:
        pools = [stack.enter_context(new_process()) for _ in range(2)]
        _ask(pools[0], os.getpid)
        with mock.patch.object(sys, "path", [str(built(arguments.commit)), *sys.path]):
            _ask(pools[1], os.getpid)  # a spawned process takes its parent's path
        rows = [row for case in cases for row in compare(pools, case)]
    print_table(["case", "job", "seconds", f"at {arguments.commit}", "ratio"], rows)


if __name__ == "__main__":
    main()
