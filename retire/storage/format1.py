"""Reads format 1, which pickled inner classes under the names that they then had."""

import sys
from types import ModuleType
from typing import Any

from retire.data.dataset import Dataset
from retire.data.encoding import ArrayEncoder
from retire.data.rows import Rows
from retire.storage import format1_formulas as formulas


class _OldDataset:
    def __setstate__(self, state: dict[str, Any]) -> None:
        encoder = state.pop("design")
        if not isinstance(encoder, ArrayEncoder):
            encoder = formulas.encoder_from(vars(encoder), state["names"], state["rows"].frame)
        vars(self).update(state, encoder=encoder)
        self.__class__ = Dataset  # type: ignore[assignment]


def _record(name: str) -> type:
    return type(name, (), {})


_MODULES: dict[str, dict[str, Any]] = {
    "retire.formula": {},
    "retire.formula.dataset": {"Dataset": _OldDataset, "ArrayDesign": ArrayEncoder},
    "retire.formula.rows": {"Rows": Rows},
    "retire.formula.design": {"FormulaDesign": _record("FormulaDesign")},
    "retire.formula.compat": {
        "PatsyTerms": _record("PatsyTerms"),
        "FormulaicTerms": _record("FormulaicTerms"),
        "_load_terms": formulas.load_terms,
        "_patsy_builtin": formulas.patsy_builtin,
        "_blank": formulas.blank,
    },
}


def install() -> None:
    """Let plain `pickle.load` find the old names."""
    for name, members in _MODULES.items():
        vars(sys.modules.setdefault(name, ModuleType(name))).update(members)
