"""Who gets the processor's cores during a fit: BLAS, or the kernel's own team.

threadpoolctl lets one thread at a time own the limit of a shared BLAS pool, and ignores the others.
So a limit is always set and lifted by one thread, through threadpoolctl's own context manager, and
it is never taken for granted that setting it had an effect.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from retire._kernel.linalg import team

P = ParamSpec("P")
T = TypeVar("T")


def fork_safe_lock() -> Any:
    """A re-entrant lock that a fork waits for, so that no child is born with it held."""
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock


_LOCK = fork_safe_lock()
_IN_FORCE: dict[Any, int] = {}  # each limit's record of what came before, and its thread


def _after_fork() -> None:
    """The child has neither the helpers, nor the other threads that would lift their limits."""
    team.forget()
    for limiter, thread in reversed(list(_IN_FORCE.items())):
        if thread != threading.get_ident():
            _lift(limiter)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def cores() -> int:
    """Those that this process may use. BLAS knows nothing of a container's quota."""
    return joblib.cpu_count()


def _counts() -> list[int]:
    return [library.get_num_threads() or 1 for library in _blas().lib_controllers] or [1]


def _lift(limiter: Any) -> None:
    with _LOCK, limiter:
        _IN_FORCE.pop(limiter, None)


@contextmanager
def blas_limit(most: int) -> Iterator[int]:
    """Hold BLAS to so many threads. Yield how many it had, or 1 if it could not be held."""
    if max(_counts()) <= most:
        yield 1
        return
    limiter = None
    try:
        with ExitStack() as ownership:
            with _LOCK:
                before = _counts()
                if max(before) > most:  # or another fit has just set it, and will lift it
                    limiter = _blas().limit(limits=None)  # which only records the present limits
                    _IN_FORCE[limiter] = threading.get_ident()
                    ownership.enter_context(limiter)
                    for library, count in zip(_blas().lib_controllers, before, strict=True):
                        library.set_num_threads(min(count, most))
                is_held = max(_counts()) <= most
            try:
                yield min((count for count in before if count > 1), default=1) if is_held else 1
            finally:
                with _LOCK:
                    ownership.close()
                    _IN_FORCE.pop(limiter, None)
    finally:
        if limiter in _IN_FORCE:  # Ctrl-C came while the limit was being set or lifted
            _lift(limiter)


@contextmanager
def own_threads() -> Iterator[None]:
    """Give the threads that BLAS would use to the kernel's team.

    NumPy and SciPy each have a pool, and their idle threads spin against each other.
    """
    with blas_limit(1) as count:
        if min(count, cores()) == 1:
            yield
            return
        before = team.size()
        try:
            team.resize(min(count, cores()))
            yield
        finally:
            team.resize(before)


def with_own_threads(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with own_threads():
            return function(*args, **kwargs)

    return wrapped
