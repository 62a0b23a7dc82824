"""The coefficients of `i()` terms, as curves over time."""

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from retire import checks
from retire.data.dataset import Dataset
from retire.data.frames import parses
from retire.data.labels import time_keys


class EventCurve(NamedTuple):
    """A `factor`'s periods in order, and each one's coefficient, or None for a reference."""

    term: str
    factor: str
    label: str
    periods: list[Any]
    names: list[str | None]


def _in_order(series: EventCurve) -> EventCurve:
    is_sorted_text = all(isinstance(p, str) for p in series.periods) and series.periods == sorted(
        series.periods
    )
    if not is_sorted_text or (keys := time_keys(series.periods)) is None:
        return series
    order = sorted(range(len(keys)), key=keys.__getitem__)
    return EventCurve(
        *series[:3], [series.periods[k] for k in order], [series.names[k] for k in order]
    )


def of_data(data: Dataset) -> list[EventCurve]:
    """A period whose column was dropped is left out."""
    formula, known = data.encoder.formula_encoder, {None, *data.names}
    found = []
    for term, axes in formula.axes().items() if formula else ():
        for factor, label, periods, names in axes:
            kept = [k for k, name in enumerate(names) if name in known]
            found.append(
                _in_order(
                    EventCurve(
                        term, factor, label, [periods[k] for k in kept], [names[k] for k in kept]
                    )
                )
            )
    return found


def of_names(names: Sequence[Hashable]) -> list[EventCurve]:
    """From names like year::2006:treated, for other packages' fits. They show no reference."""
    found: dict[tuple[str, str], EventCurve] = {}
    for name in names:
        if match := re.fullmatch(r"([^:]+)::([^:]+)(?::(.+))?", str(name)):
            factor, period, label = match[1], match[2], match[3] or ""
            series = found.setdefault((factor, label), EventCurve(factor, factor, label, [], []))
            series.periods.append(float(period) if parses(period) else period)
            series.names.append(str(name))
    return list(found.values())


def leads(data: Dataset, term: str | None, before: Any) -> list[str]:
    every = of_data(data)
    chosen = [each for each in every if term in (None, each.term, each.factor)]
    if len({each.term for each in chosen}) != 1:
        known = checks.listing(dict.fromkeys(each.term for each in every))
        raise ValueError(
            "test_leads needs one i() term, as in i(year, treated, ref=2005). The model has "
            f"{known or 'none'}." + " Pass one as term." * bool(known)
        )
    found = []
    for series in chosen:
        periods, names = series.periods, series.names
        if before is None:
            ends = [k for k, name in enumerate(names) if name is None and any(names[k:])]
        else:
            ends = [
                k
                for k, period in enumerate(periods)
                if period == before or str(period) == str(before)
            ]
        if not ends:
            raise ValueError(
                f"test_leads needs before=, as one of the periods {checks.listing(periods)}."
            )
        found += [name for name in names[: ends[-1]] if name]
    if not found:
        raise ValueError(
            f"{chosen[0].term!r} has no period before its reference. Pass a later one as before=."
        )
    return found
