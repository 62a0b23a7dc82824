"""Codes factors of many levels without their contrast matrices, which are levels x levels.

The engine codes two stand-in levels in their place, and names the real ones a batch at a time.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from retire.data.formula.engines import Coding, Engine, Specimen
from retire.data.formula.matrix import compact, part_width

_BATCH = 200  # levels


def code(
    engine: Engine,
    terms: Sequence[Sequence[str]],
    specimens: Mapping[str, Specimen],
    plain: Sequence[str],
) -> Coding:
    """The engine's coding, with compact contrasts. The `plain` factors have the default ones."""
    many = {key: levels for key in plain if len(levels := specimens[key].levels or []) > _BATCH}
    stand_ins = {key: replace(specimens[key], levels=_marks(key)) for key in many}
    coding = engine.code(terms, {**specimens, **stand_ins})
    blocks = [[[(k, compact(c)) for k, c in parts] for parts in term] for term in coding.blocks]
    if any(key in many and c.ndim > 1 for term in blocks for parts in term for key, c in parts):
        return code(engine, terms, specimens, [])  # the user's own C() chose other contrasts
    if not many:
        return Coding(coding.names, blocks, coding.levels)
    labels = {key: list(_labels(engine, key, levels)) for key, levels in many.items()}
    names = []
    for own, term in zip(coding.names, blocks, strict=True):
        columns: list[str] = []
        for parts in term:
            widths = [part_width(c, specimens[key].width) for key, c in parts]
            count = int(np.prod(widths))
            columns += _widened(
                np.array(own[:count], object).reshape(widths, order="F"), parts, labels
            )
            own = own[count:]
        names.append(columns)
    blocks = [
        [
            [(k, np.arange(len(many[k])) + c[0] if k in many else c) for k, c in parts]
            for parts in term
        ]
        for term in blocks
    ]
    return Coding(names, blocks, {**coding.levels, **many})


def _marks(key: str) -> list[str]:
    return [f"\ue002{key[1:-1]}\ue003", f"\ue002{key[1:-1]}\ue004"]


def _labels(engine: Engine, key: str, levels: Sequence[Any]) -> Iterator[str]:
    for first in range(0, len(levels), _BATCH):
        batch = list(levels[first : first + _BATCH])
        (names,) = engine.code([[key]], {key: Specimen(None, batch, len(batch))}).names
        yield from (name[len(key) + 1 : -1] for name in names)


def _widened(
    names: Any, parts: Sequence[tuple[str, Any]], labels: Mapping[str, list[str]]
) -> list[str]:
    """A block's names, with an axis for each part. Each stand-in gives way to the real levels."""
    rename = np.frompyfunc(str.replace, 3, 1)
    for axis, (key, places) in enumerate(parts):
        if key in labels:
            shape = [-1 if k == axis else 1 for k in range(len(parts))]
            own = np.array(labels[key][-places[0] :], object).reshape(shape)
            names = rename(names.take([-1], axis), _marks(key)[1], own)
    return names.ravel("F").tolist()
