"""Runs folds and bootstrap draws through joblib, with a progress bar."""

import numbers
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, TypeVar

import joblib

from retire._kernel.linalg import team
from retire.threads import blas_limit

T = TypeVar("T")

PROGRESS_DELAY = 2.0  # seconds before a bar appears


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


def spare_threads() -> int | None:
    """Those that this fit may use, or None if a joblib context has made that choice."""
    backend, n_jobs = joblib.parallel.get_active_backend()
    is_default = n_jobs is None and isinstance(backend, joblib.parallel.LokyBackend)
    return team.size() if is_default else None


def _call(job: Callable[..., T], *arguments: Any) -> T:
    with blas_limit(1):  # again here, for limits that hold in one thread or process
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
    with progress(len(jobs), label) as report, blas_limit(1):

        class Reporting(joblib.Parallel):
            def print_progress(self) -> None:
                report(self.n_completed_tasks)

        try:
            return Reporting(n_jobs=n_jobs, prefer="threads", batch_size=1)(
                joblib.delayed(_call)(job, run, *arguments) for arguments in jobs
            )
        finally:
            run.abandoned = True
