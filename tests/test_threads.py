"""Thread limits, each in a process of its own whose BLAS starts with two threads."""

import os
import subprocess
import sys
import textwrap

import pytest

START = """
import os, signal, sys, threading, time, warnings
from concurrent.futures import ThreadPoolExecutor
import numpy as np, pandas as pd, retire
from threadpoolctl import threadpool_info, threadpool_limits
from retire import parallel, threads
from retire._kernel.linalg import team

def blas():
    return max(info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas")

def inside():
    with threads.own_threads():
        return blas(), team.size()

def elsewhere(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()

if blas() < 2 or os.cpu_count() < 2:
    sys.exit(77)
"""
CASES = {
    "from any thread": """
        assert inside() == elsewhere(inside) == inside() == (1, 2)
        assert parallel.run_jobs(lambda run: blas(), [()] * 4, 2, "") == [1] * 4
    """,
    "the user's own limit": """
        def limited():
            with threadpool_limits(1):
                return blas(), inside(), blas()
        inside()
        assert limited() == elsewhere(limited) == (1, (1, 1), 1)
        with threadpool_limits(2):  # whose owner is this thread, so the other may not change it
            assert elsewhere(inside) in [(1, 2), (2, 1)]
    """,
    "overlapping fits": """
        def often():
            for _ in range(300):
                with threads.own_threads():
                    assert team.size() == 1 or blas() == 1
        with ThreadPoolExecutor(3) as pool:
            for done in [pool.submit(often) for _ in range(3)]:
                done.result()
    """,
    "Ctrl-C": """
        def job(run):
            signal.raise_signal(signal.SIGINT)
            time.sleep(0.2)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            with threads.own_threads():
                parallel.run_jobs(job, [()] * 2, 2, "")
                time.sleep(5)
        except KeyboardInterrupt:
            assert (blas(), team.size()) == (2, 1)
        else:
            raise AssertionError
    """,
    "a fork": """
        from retire.data.formula.evaluation import quietly
        data = pd.DataFrame({"y": [1.0, 3, 2, 5], "k": range(4)})
        entered, done = threading.Event(), threading.Event()
        def busy():
            with threads.own_threads():
                with quietly():
                    entered.set()
                    time.sleep(0.3)
                done.wait()
        other = threading.Thread(target=busy)
        other.start()
        entered.wait()
        if (child := os.fork()) == 0:
            signal.alarm(20)
            retire.RetireModel.from_formula("y ~ I(k**2)", data).fit()
            os._exit(blas())
        status = os.waitpid(child, 0)[1]
        done.set()
        other.join()
        assert os.waitstatus_to_exitcode(status) == 2
    """,
    "a quota": """
        os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # which joblib treats as it does a container's quota
        assert inside() == (1, 1)
    """,
}


@pytest.mark.skipif(os.name == "nt", reason="forks, and sends a POSIX signal")
@pytest.mark.parametrize("case", CASES)
def test_limits_hold_and_are_lifted(case, tmp_path):
    script = START + textwrap.dedent(CASES[case]) + "assert blas() == 2"
    env = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    if run.returncode == 77:
        pytest.skip("needs two cores")
    assert run.returncode == 0, run.stderr
