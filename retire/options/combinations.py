"""The table of what combines. It gives the refusals, a page of the manual, and a test of each pair.

A design says what it offers, and a feature what it needs. Only conflicts between two features are
listed here.
"""

import itertools
from dataclasses import dataclass
from functools import cache

from retire import checks
from retire.design.choice import DESIGNS
from retire.design.interface import Need
from retire.inference.covariance import TYPES

PENALTY, CORRECTION = "a penalised fit", "bias_correction='jackknife'"
OWN_PENALTY, MONOTONE = "a smooth term", "a monotone smooth"
_KERNEL = frozenset({Need.ROWS, Need.COLUMNS})


@dataclass(frozen=True)
class Feature:
    """Features of one `choice` are alternatives."""

    needs: frozenset[Need] = frozenset()
    choice: str | None = None


def covariance_feature(name: str, keyword: str | None = None) -> str:
    return f"cov_type={name!r}" + (f" with {keyword}" if keyword else "")


def method_feature(name: str) -> str:
    return f"method={name!r}"


FEATURES = {
    "fit_expectiles": Feature(choice="call"),
    "fit_at_quantile": Feature(choice="call"),
    "fit_distribution": Feature(frozenset({Need.COLUMNS}), "call"),
    PENALTY: Feature(choice="call"),
    method_feature("newton"): Feature(choice="method"),
    method_feature("bfgs"): Feature(_KERNEL, "method"),
    method_feature("sncd"): Feature(_KERNEL, "method"),
    **{
        covariance_feature(name, keyword): Feature(kind.needs | more, "cov_type")
        for name, kind in TYPES.items()
        for keyword, more in [(None, frozenset[Need]()), *kind.needs_with.items()]
    },
    CORRECTION: Feature(frozenset({Need.EFFECTS})),
    "bootstrap": Feature(frozenset({Need.ROWS})),
    "get_prediction": Feature(),
    OWN_PENALTY: Feature(choice="term"),
    MONOTONE: Feature(choice="term"),
}

NO_ERRORS = (
    "its errors would ignore the selection. Use the result's debias(terms), or pass refit=True and "
    "use its `refitted`"
)
NO_COEFFICIENTS = (
    "it predicts observations, not coefficients. Use its interval(), or fit_expectiles"
)
_OTHER_SOLVERS = method_feature("bfgs"), method_feature("sncd")
# (feature, the one that it does not take): why, and what to do
_CONFLICTS = {
    **{(PENALTY, name): NO_ERRORS for name, each in FEATURES.items() if each.choice == "cov_type"},
    **{(PENALTY, name): NO_ERRORS for name in ("bootstrap", "get_prediction")},
    **{
        ("fit_distribution", name): NO_COEFFICIENTS
        for name, each in FEATURES.items()
        if each.choice in ("cov_type", "method")
        or name in ("bootstrap", "get_prediction", CORRECTION)
    },
    (
        PENALTY,
        CORRECTION,
    ): "each half would select other terms. Correct a plain fit of the selected ones",
    **{
        (PENALTY, name): "it has a solver of its own. Leave method out"
        for name, each in FEATURES.items()
        if each.choice == "method"
    },
    (
        PENALTY,
        MONOTONE,
    ): "its solver has no constraints. Select without monotone=, and then use fit",
    (CORRECTION, MONOTONE): "the corrected curve need not be monotone. Leave out one of the two",
    **{
        (
            "fit_at_quantile",
            name,
        ): "it solves for tau by Newton's method alone. Pass that to fit, at a given tau"
        for name in _OTHER_SOLVERS
    },
    **{
        (name, term): "it knows only the loss. Use method='newton'"
        for name in _OTHER_SOLVERS
        for term in (OWN_PENALTY, MONOTONE)
    },
}


def _sentence(text: str) -> str:
    return (
        text[0].upper() + text[1:]
        if text.startswith(("a ", "absorbed", "use", "write", "pass"))
        else text
    )


def _design_refusal(name: str, design: str) -> str | None:
    feature, kind = FEATURES[name], DESIGNS[design]
    lacks = [need for need in Need if need in feature.needs - kind.offers]
    if not lacks:
        return None
    if Need.EFFECTS in lacks:
        return (
            f"{name} needs absorbed effects, as in 'y ~ x | firm' or absorb=. For the jackknife's "
            "standard errors, pass cov_type='jackknife'."
        )
    remedy = kind.way_out
    if feature.choice in ("method", "cov_type"):
        others = [
            other.partition("=")[2].strip("'")
            for other, each in FEATURES.items()
            if each.choice == feature.choice and each.needs <= kind.offers and other[-1] == "'"
        ]
        remedy = f"use the {feature.choice} {checks.listing(others, 20)}, or {remedy}"
    return (
        f"{name} does not take {kind.label}, since it needs {lacks[0].value}. {_sentence(remedy)}."
    )


@cache
def refusal(first: str, second: str) -> str | None:
    """Why two features or designs do not combine, or None if they do."""
    if first in DESIGNS and second in DESIGNS:
        a, b = (kind for name, kind in DESIGNS.items() if name in (first, second))
        return f"{a.label} cannot be combined with {b.label}. Either {a.way_out}, or {b.way_out}."
    if first in DESIGNS or second in DESIGNS:
        return _design_refusal(*((second, first) if first in DESIGNS else (first, second)))
    for pair in (first, second), (second, first):
        if pair in _CONFLICTS:
            return f"{pair[0]} does not take {pair[1]}, since {_CONFLICTS[pair]}."
    return None


def check(*names: str | None, call: str | None = None, error: type[Exception] = ValueError) -> None:
    """Refuse the first pair that does not combine. `call` is how the user asked for a penalty."""
    for pair in itertools.combinations(filter(None, names), 2):
        if message := refusal(*pair):
            raise error(_sentence(message.replace(PENALTY, call or PENALTY, 1)))


def designs_for(*names: str) -> list[str]:
    """The designs on which these features work together."""
    if any(refusal(*pair) for pair in itertools.combinations(names, 2)):
        return []
    return [design for design in DESIGNS if not any(refusal(name, design) for name in names)]


def as_markdown() -> str:
    """The manual's tables."""
    names = list(FEATURES)
    shown = {
        name: name if name.startswith("a ") else "`{}`{}{}".format(*name.partition(" with "))
        for name in names
    }
    lines = [f"| | {' | '.join(DESIGNS)} |", "|---|" + ":-:|" * len(DESIGNS)]
    for name in names:
        cells = ["no" if refusal(name, design) else "**yes**" for design in DESIGNS]
        lines.append(f"| {shown[name]} | {' | '.join(cells)} |")
    reasons: dict[tuple[str, str], list[str]] = {}
    for (first, second), why in _CONFLICTS.items():
        if second in shown:
            choice = (
                FEATURES[second].choice
                if first in (PENALTY, "fit_distribution") and second != MONOTONE
                else None
            )
            reasons.setdefault((shown[first], why), []).append(
                f"`{choice}`" if choice else shown[second]
            )
    lines += ["", "| this | does not take | since |", "|---|---|---|"]
    lines += [
        f"| {a} | {', '.join(dict.fromkeys(b))} | {why}. |" for (a, why), b in reasons.items()
    ]
    return "\n".join(lines) + "\n"
