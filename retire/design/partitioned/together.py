"""Lets several pieces of work, each written as if it were alone, share their passes.

Each has a thread, but only one runs at a time. When all wait for a pass, one pass serves them all.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, TypeVar

from retire.design.partitioned.source import Reducer, RowBlock

T = TypeVar("T")


class _Turn:
    """One piece of work. To that work it is the source of the rows."""

    def __init__(self, work: Callable[[Reducer], Any]) -> None:
        self.job: Callable[[RowBlock], Any] | None = None
        self.result: Any = None
        self.error: BaseException | None = None
        self._answer: Any = None
        self._is_cancelled = False
        self._resumed, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        threading.Thread(target=self._run, args=(work,), daemon=True).start()

    def _run(self, work: Callable[[Reducer], Any]) -> None:
        try:
            self._wait()
            self.result = work(self)
        except BaseException as error:
            self.error = error
        self.job = None
        self._paused.release()

    def _wait(self) -> None:
        self._resumed.acquire()
        if self._is_cancelled:
            raise CancelledError

    def reduce(self, job: Callable[[RowBlock], Any], numbers: Sequence[int] | None = None) -> Any:
        self.job = job if numbers is None else partial(_among, job, set(numbers))
        self._paused.release()
        self._wait()
        answer, self._answer = self._answer, None
        return answer

    def resume(self, answer: Any) -> None:
        """Return when it has ended, or waits for its next pass."""
        self._answer = answer
        self._resumed.release()
        self._paused.acquire()
        if self.error is not None:
            raise self.error

    def cancel(self) -> None:
        self._is_cancelled = True
        self._resumed.release()


def _among(job: Callable[[RowBlock], Any], numbers: set[int], block: RowBlock) -> Any:
    return job(block) if block.number in numbers else None


def _all_of(jobs: Sequence[Any], block: RowBlock) -> tuple[Any, ...]:
    return tuple(job(block) for job in jobs)


def together(source: Reducer, works: Sequence[Callable[[Reducer], T]]) -> list[T]:
    """The result of each work, which is given a stand-in for `source`."""
    turns: list[_Turn] = []
    try:
        turns.extend(map(_Turn, works))
        waiting, answers = turns, [None] * len(turns)
        while waiting:
            for turn in waiting:
                turn.resume(answers.pop(0))
            if waiting := [turn for turn in waiting if turn.job is not None]:
                answers = list(source.reduce(partial(_all_of, [turn.job for turn in waiting])))
        return [turn.result for turn in turns]
    finally:
        for turn in turns:
            turn.cancel()
