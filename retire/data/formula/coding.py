"""Orders a formula's terms, and asks the engine how to code and name their columns."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from retire import limits
from retire.data.formula import dummies
from retire.data.formula.engines import Engine, Specimen
from retire.data.formula.factors import Factor
from retire.data.formula.matrix import Block, CodedTerm
from retire.data.formula.syntax import Term
from retire.data.terms.base import Expansion

_KEY = re.compile("\ue000(\\d+)\ue001")  # private characters, so that no level looks like a key
_ENTRY_SIZE, _NAME_SIZE = 3, 20  # in floats, while a sparse design is built
_CALL_ENTRIES = 3  # about, for each argument of one of retire's own terms


class Coder:
    """Here a term's atoms are positions among `factors`. `alone` renames some as main effects."""

    def __init__(
        self,
        factors: Sequence[Factor],
        specimens: Sequence[Specimen],
        alone: Mapping[int, str],
        engine: Engine,
        is_sparse: bool,
    ) -> None:
        self.factors, self._is_sparse = list(factors), is_sparse
        self._specimens, self._alone, self._engine = specimens, alone, engine

    def code(
        self, terms: Sequence[Term], n_rows: int, expansions: Mapping[Term, Expansion]
    ) -> tuple[list[CodedTerm], list[str]]:
        """The terms in their final order, and the names of all columns."""
        terms = self._ordered(terms)
        products = [term for term in terms if not term.call]
        # Products of plain numbers need no engine, unless they decide another term's contrasts.
        mixed = {self._numeric(term) for term in products if not self._is_plain(term)}
        asked = [term for term in products if self._numeric(term) in mixed]
        self._check_size(products, n_rows, {term: self._least_width(term) for term in products})
        answers = dict(zip(asked, self._ask(asked), strict=True))
        coded, names = [], []
        for term in terms:
            name = self._term_name(term)
            if term.call:
                names += (columns := expansions[term].names(name))
                coded.append(CodedTerm(name, len(columns), (), expansions[term], term.atoms))
                for k in term.atoms:
                    self.factors[k] = replace(self.factors[k], levels=self._specimens[k].levels)
                continue
            plain = [name], [Block(tuple((k, None) for k in term.atoms), term.scale)]
            columns, blocks = answers.get(term, plain)
            if term.atoms and self.factors[term.atoms[0]].run:
                columns = list(self.factors[term.atoms[0]].run)
            coded.append(CodedTerm(name, len(columns), tuple(blocks)))
            names += columns
        self._check_size(terms, n_rows, {t: c.width for t, c in zip(terms, coded, strict=True)})
        return coded, names

    def _name(self, term: Term, k: int) -> str:
        name = self.factors[k].name
        return self._alone.get(k, name) if len(term.atoms) == 1 else name

    def _restored(self, term: Term, column: str) -> str:
        return _KEY.sub(lambda key: self._name(term, int(key[1])), column)

    def _numeric(self, term: Term) -> frozenset[int]:
        return frozenset(k for k in term.atoms if self._specimens[k].is_plain)

    def _is_plain(self, term: Term) -> bool:
        return all(self._specimens[k].is_plain for k in term.atoms)

    def _ordered(self, terms: Sequence[Term]) -> list[Term]:
        ordering = self._engine.ordering
        if ordering == "sort":
            terms = [
                term
                if term.call
                else Term(tuple(sorted(term.atoms, key=lambda k: self.factors[k].name)), term.scale)
                for term in terms
            ]
            terms.sort(key=lambda term: [self.factors[k].name for k in term.atoms])
        if ordering == "none":
            return list(terms)
        groups: dict[frozenset[int], list[Term]] = {frozenset(): []}
        for term in terms:  # patsy's order is by numeric factors as first met, then by degree
            numeric = [k for k in term.atoms if term.call or self._specimens[k].levels is None]
            groups.setdefault(frozenset(numeric if ordering == "legacy" else ()), []).append(term)
        return [
            t
            for group in groups.values()
            for t in sorted(group, key=lambda t: 1 if t.call else len(t.atoms))
        ]

    def _least_width(self, term: Term) -> int:
        specimens = [self._specimens[k] for k in term.atoms]
        if len(specimens) > limits.MAX_FACTORS:
            count = sum(specimen.levels is not None for specimen in specimens)
            if count > limits.MAX_FACTORS:
                raise ValueError(
                    f"The term {self._term_name(term)!r} crosses {count} categorical factors, and "
                    f"the limit is {limits.MAX_FACTORS}. Combine some into one column."
                )
        return math.prod(
            s.width if s.levels is None else max(len(s.levels) - 1, 1) for s in specimens
        )

    def _term_name(self, term: Term) -> str:
        if term.call:
            return term.call.name
        return ":".join(self._name(term, k) for k in term.atoms) or "Intercept"

    def _check_size(self, terms: Sequence[Term], n_rows: int, widths: Mapping[Term, int]) -> None:
        if not terms:
            return
        widest, total = max(terms, key=widths.__getitem__), sum(widths.values())
        remedy = "Use fewer terms or rows."
        if widths[widest] > 1 and not self.factors[widest.atoms[0]].run:
            remedy = f"The term {self._term_name(widest)!r} alone has {widths[widest]:,} columns."
            remedy += " Leave it out, or merge its levels."
        subject = f"The formula's design, with {n_rows:,} rows and {total:,} columns,"
        size = n_rows * total
        if self._is_sparse:
            size = (
                _ENTRY_SIZE * n_rows * sum(map(self._entries_per_row, terms)) + _NAME_SIZE * total
            )
        elif any(map(self._makes_dummies, widest.atoms)):
            remedy += " Or pass sparse=True."
        limits.check_memory(size, subject, remedy)

    def _entries_per_row(self, term: Term) -> int:
        if term.call:
            return _CALL_ENTRIES ** len(term.atoms)
        return math.prod(self._specimens[k].width for k in term.atoms if not self._makes_dummies(k))

    def _makes_dummies(self, k: int) -> bool:
        factor = self.factors[k]
        is_default = factor.is_column or re.fullmatch(r"C\([^,]*\)", factor.name)
        return bool(is_default) and self._specimens[k].levels is not None

    def _ask(self, terms: Sequence[Term]) -> list[tuple[list[str], list[Block]]]:
        if not terms:
            return []
        keys = {k: f"\ue000{k}\ue001" for term in terms for k in term.atoms}
        try:
            coding = dummies.code(
                self._engine,
                [[keys[k] for k in term.atoms] for term in terms],
                {key: self._specimens[k] for k, key in keys.items()},
                [key for k, key in keys.items() if self._makes_dummies(k)],
            )
        except (ValueError, TypeError, KeyError, IndexError) as error:
            declared = [self.factors[k].name for k in keys if "C(" in self.factors[k].name]
            reason = _KEY.sub(lambda key: self.factors[int(key[1])].name, str(error))
            raise ValueError(
                f"The contrasts of {', '.join(declared) or 'a term'} fail: {reason}"
            ) from error
        positions = {key: k for k, key in keys.items()}
        for key, levels in coding.levels.items():
            self.factors[positions[key]] = replace(self.factors[positions[key]], levels=levels)
        return [
            (
                [self._restored(term, name) for name in names],
                [
                    Block(tuple((positions[key], c) for key, c in parts), term.scale)
                    for parts in blocks
                ],
            )
            for term, names, blocks in zip(terms, coding.names, coding.blocks, strict=True)
        ]
