"""Where each smooth stands among a model's columns, and how its terms can clash with the others."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from retire import checks
from retire.data.formula.encoder import FormulaEncoder
from retire.data.terms.smooth import Smooth, Spline


@dataclass(frozen=True)
class SmoothPart:
    """One spline of a `term`, with its `columns` and the `places` of its smoothing parameters.

    `time_types` has the type of each variable that holds dates, and None for the others.
    """

    term: str
    label: str
    smooth: Smooth
    spline: Spline
    columns: list[int]
    places: slice
    time_types: list[Any]


def parts_of(formula: FormulaEncoder | None, names: Sequence[Hashable]) -> list[SmoothPart]:
    """The smooths that the model has kept. It may not keep only some columns of one."""
    if formula is None or not any(isinstance(t.expansion, Smooth) for t in formula.terms):
        return []
    found, first, position = [], 0, {name: j for j, name in enumerate(names)}
    for term in formula.terms:
        if not isinstance(smooth := term.expansion, Smooth):
            first += len(own.given) if smooth and (own := smooth.roughness()) else 0
            continue
        factors = [formula.factors[k] for k in term.arguments]
        types = [
            formula.variables[f.column].dtype if f.in_days and f.column else None for f in factors
        ]
        columns = [position.get(name, -1) for name in smooth.names(term.name)]
        for label, spline in zip(smooth.labels(term.name), smooth.splines, strict=True):
            at, columns = columns[: spline.width], columns[spline.width :]
            places = slice(first, first := first + len(spline.axes))
            if min(at) >= 0:
                found.append(SmoothPart(term.name, label, smooth, spline, at, places, types))
            elif max(at) >= 0:
                raise ValueError(f"A model takes all the columns of {label!r} or none. Use its k.")
    return found


def basis_columns(parts: Iterable[SmoothPart]) -> set[int]:
    return {j for part in parts for j in part.columns}


def overlap(parts: Sequence[SmoothPart], names: Sequence[Hashable], columns: Sequence[int]) -> str:
    """Advice, if these collinear columns include a smooth's."""
    own = dict.fromkeys(part.term for part in parts if set(part.columns) & set(columns))
    if not own:
        return ""
    basis = basis_columns(parts)
    others = checks.listing(names[j] for j in columns if j not in basis and names[j] != "Intercept")
    return (
        f"{checks.listing(own)} overlaps with {others or 'another term or an absorbed factor'}. A "
        "smooth already holds the straight line in its variables, and a numeric by= holds that "
        "variable itself. Leave out the term that it repeats, as in 'y ~ s(x)' for 'y ~ x + s(x)'."
    )


def check_constants(data: Any) -> None:
    """Each level's curve is centred, so the levels need constants of their own."""
    formula = data.encoder.formula_encoder
    for term in dict.fromkeys(part.term for part in data.smooths if part.smooth.levels):
        (coded,) = (each for each in formula.terms if each.name == term)
        by = formula.factors[coded.arguments[-1]]
        others = [
            formula.factors[k]
            for each in formula.terms
            if not isinstance(each.expansion, Smooth)
            for k in (*each.arguments, *(k for block in each.blocks for k, _ in block.parts))
        ]
        if not any(set(other.variables) >= set(by.variables) for other in others):
            checks.warn(
                f"Each curve of {term!r} averages zero, so its levels share one mean. To let them "
                f"differ, add + {by.name} to the formula."
            )
