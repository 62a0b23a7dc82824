"""Which coefficients a table or a plot shows, and under which names."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from retire import checks
from retire.report.column import Column

_COLON = re.compile(r"(?<!:):(?!:)(?![^(\[]*[)\]])")  # between factors, outside any bracket


def identity(name: Hashable) -> Hashable:
    """The same for a:b and b:a."""
    return tuple(sorted(_COLON.split(name))) if isinstance(name, str) else name


def factor_identity(name: Hashable) -> Hashable:
    """The same for a^b, b^a, their row of effects, and the dummies C(a):C(b)."""
    parts = _COLON.split(str(name).removesuffix(" effects").replace("^", ":"))
    return tuple(sorted(re.sub(r"^C\(([^,]*)(,.*)?\)$", r"\1", part.strip()) for part in parts))


def as_list(terms: Any) -> list[Hashable]:
    return [] if terms is None else [terms] if isinstance(terms, str) else list(terms)


class TermIndex:
    """The `columns` with one spelling for each coefficient and term: the first that any fit has."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self._spellings: dict[Hashable, Hashable] = {}
        self.columns = list(map(self._respelt, columns))
        self.names = dict.fromkeys(name for column in self.columns for name in column.params)
        self.members: dict[Hashable, list[Hashable]] = {}
        self._by_factor: dict[Hashable, list[Hashable]] = {}
        for column in self.columns:
            for term, members in column.formula_terms.items():
                self.members.setdefault(term, []).extend(members)
            for curve in column.curves:
                self._by_factor.setdefault(curve.factor, []).extend(
                    map(self.spelt, filter(None, curve.names))
                )

    def spelt(self, name: Hashable) -> Hashable:
        return self._spellings.get(identity(name), name)

    def _respelt(self, column: Column) -> Column:
        own: dict[Hashable, Hashable] = {}
        is_clear = len(set(map(identity, column.params))) == len(column.params)
        for name in (*column.params, *column.formula_terms):
            own[name] = self._spellings.setdefault(identity(name), name) if is_clear else name
        return replace(
            column,
            params={own[name]: value for name, value in column.params.items()},
            inference={own[name]: value for name, value in column.inference.items()},
            formula_terms={
                own[t]: [own[name] for name in names] for t, names in column.formula_terms.items()
            },
            cautions=lambda shown: column.cautions(
                {k: shown[v] for k, v in own.items() if v in shown}
            ),
        )

    def expanded(
        self, argument: str, given: Any, others: Iterable[Hashable] = ()
    ) -> list[Hashable]:
        """The coefficients that these names stand for. The `others` are valid names too."""
        found, factors = [], set(map(factor_identity, others))
        for name in as_list(given):
            name = name if name in self.names else self.spelt(name)
            own = (
                [name]
                if name in self.names
                else self.members.get(name) or self._by_factor.get(name)
            )
            if not own and factor_identity(name) not in factors:
                hint = checks.suggestion(name, [*self.names, *self.members, *self._by_factor])
                raise ValueError(f"{argument} has the unknown term {name!r}.{hint}")
            found += own or []
        return found

    def chosen(
        self, keep: Any, drop: Any, order: Any, others: Sequence[Hashable] = ()
    ) -> tuple[list[Hashable], list[Hashable]]:
        """The coefficients to show, and the formula terms that have none among them."""
        wanted = set(self.names if keep is None else self.expanded("keep", keep))
        wanted -= set(self.expanded("drop", drop, others))
        selected = {name for column in self.columns for name in column.terms()}
        ordered = dict.fromkeys(
            [*self.expanded("order", order), *(n for n in self.names if n in selected)]
        )
        hidden = [term for term, members in self.members.items() if wanted.isdisjoint(members)]
        return [name for name in ordered if name in wanted], hidden

    def labels(
        self, given: Mapping[Hashable, str] | None, others: Sequence[Hashable] = ()
    ) -> dict[Hashable, str]:
        self.expanded("labels", given, others)
        return {
            name if name in self.names else self.spelt(name): text
            for name, text in (given or {}).items()
        }
