"""Runs folds and bootstrap draws through joblib, with a progress bar, and manages threads."""

import numbers
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from retire._kernel.linalg import team

P = ParamSpec("P")
T = TypeVar("T")

PROGRESS_DELAY = 2.0  # seconds before a bar appears


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SingleThreadedBlas:
    """Holds BLAS to one thread in each thread that enters.

    OpenBLAS has one limit for the process, which the last thread out must lift. MKL has one for
    each thread, which that thread must set and lift itself.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._is_shared: dict[Any, bool] = {}
        self._shared_limits: list[tuple[Any, int]] = []

    @contextmanager
    def __call__(self) -> Iterator[None]:
        own_limits: list[tuple[Any, int]] = []
        with self._lock:
            for library in _blas().lib_controllers:
                if (before := library.get_num_threads()) not in (None, 1):
                    is_shared = self._limit(library)
                    (self._shared_limits if is_shared else own_limits).append((library, before))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    own_limits += self._shared_limits
                    self._shared_limits = []
                for library, before in reversed(own_limits):
                    library.set_num_threads(before)

    def _limit(self, library: Any) -> bool:
        """Set the limit, and return whether other threads see it."""
        if library in self._is_shared:
            library.set_num_threads(1)
        else:
            with ThreadPoolExecutor(1) as other:
                before = other.submit(library.get_num_threads).result()
                library.set_num_threads(1)
                self._is_shared[library] = other.submit(library.get_num_threads).result() != before
        return self._is_shared[library]


single_threaded_blas = _SingleThreadedBlas()


@contextmanager
def own_threads() -> Iterator[None]:
    """Give the threads that BLAS would use to the kernel's team.

    NumPy and SciPy each have a pool, and their idle threads spin against each other.
    """
    counts = [library.get_num_threads() or 1 for library in _blas().lib_controllers]
    if max(counts, default=1) == 1:
        yield
        return
    before = team.resize(min(counts))
    try:
        with single_threaded_blas():
            yield
    finally:
        team.resize(before)


def with_own_threads(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with own_threads():
            return function(*args, **kwargs)

    return wrapped


@contextmanager
def progress(total: int, label: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that takes the count done. Only terminals and notebooks get a bar."""
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    if not (is_terminal or "ipykernel" in sys.modules):
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, delay=PROGRESS_DELAY, leave=False) as bar:
        yield lambda done: bar.update(done - bar.n)


class Run:
    """Tells the threads of an interrupted or failed run to stop, which joblib does not."""

    abandoned = False

    def while_wanted(self, items: Iterable[T]) -> Iterator[T]:
        for item in items:
            if self.abandoned:
                raise CancelledError
            yield item


def _call(job: Callable[..., T], *arguments: Any) -> T:
    with single_threaded_blas():  # again here, for limits that hold in one thread or process
        return job(*arguments)


def run_jobs(
    job: Callable[..., T],
    jobs: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    label: str,
) -> list[T]:
    """Return `job(run, *arguments)` for each tuple of arguments, in the order given."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a non-zero integer or None, not {n_jobs!r}.")
    n_jobs = n_jobs if n_jobs is None else min(n_jobs, max(len(jobs), 2))
    run = Run()
    with progress(len(jobs), label) as report, single_threaded_blas():

        class Reporting(joblib.Parallel):
            def print_progress(self) -> None:
                report(self.n_completed_tasks)

        try:
            return Reporting(n_jobs=n_jobs, prefer="threads", batch_size=1)(
                joblib.delayed(_call)(job, run, *arguments) for arguments in jobs
            )
        finally:
            run.abandoned = True
