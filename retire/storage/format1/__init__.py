"""Reads format 1, which pickled inner classes under the names that they then had.

Before moving or renaming a class in `NAMES`, point its entry at the new place.
"""

import sys
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

from retire.data.dataset import Dataset
from retire.data.encoding import ArrayEncoder
from retire.data.rows import Rows
from retire.inference.covariance.base import CovarianceSpec
from retire.inference.covariance.record import Covariance
from retire.objective.loss import Loss
from retire.objective.penalties import Penalty
from retire.solvers.solution import Solution, SolvedFit, Stopping
from retire.solvers.walk import PenalizedSolution
from retire.storage.format1 import formulas
from retire.storage.format2 import SavedState, check_version


class _OldDataset:
    """Holds the old fields until the first model that shares them asks for its `Dataset`."""

    converted: Dataset | None = None

    def dataset(self) -> Dataset:
        if self.converted is None:
            fields = dict(vars(self))
            encoder = fields.pop("design")
            if not isinstance(encoder, ArrayEncoder):
                encoder = formulas.encoder_from(
                    vars(encoder), fields["names"], fields["rows"].frame
                )
            self.converted = Dataset(**fields, encoder=encoder)
        return self.converted


# Fields added to these records since then have defaults. The public classes have not moved.
NAMES: dict[str, dict[str, Any]] = {
    "retire.formula": {},
    "retire.formula.dataset": {"Dataset": _OldDataset, "ArrayDesign": ArrayEncoder},
    "retire.formula.rows": {"Rows": Rows},
    "retire.formula.design": {"FormulaDesign": type("FormulaDesign", (), {})},
    "retire.formula.compat": {
        "PatsyTerms": type("PatsyTerms", (), {}),
        "FormulaicTerms": type("FormulaicTerms", (), {}),
        "_load_terms": formulas.load_terms,
        "_patsy_builtin": formulas.patsy_builtin,
        "_blank": formulas.blank,
    },
    "retire.results.estimates": {"Covariance": Covariance},
    "retire.inference.sandwich": {"CovarianceSpec": CovarianceSpec},
    "retire.solvers.problem": {"Solution": Solution, "Stopping": Stopping},
    "retire.solvers.path": {"PenalizedSolution": PenalizedSolution},
    "retire.solvers.unpenalized": {"Fit": SolvedFit},
    "retire.losses": {"Loss": Loss},
    "retire.penalties": {"Penalty": Penalty},
}


def install() -> None:
    """Let plain `pickle.load` find the old names."""
    for name, members in NAMES.items():
        vars(sys.modules.setdefault(name, ModuleType(name))).update(members)


def upgraded(old: SavedState, saved_names: Mapping[str, str]) -> SavedState:
    """The format 2 state of a model or a result."""
    if "format_version" not in old:
        return _model_state(old)
    check_version(old["format_version"], old["retire_version"])
    state: SavedState = {"added": {}}
    for name, value in old["state"].items():
        if name.lstrip("_") in saved_names:
            state[name.lstrip("_")] = value
        else:
            state["added"][name] = value
    return state


def _model_state(old: SavedState) -> SavedState:
    constant = old["constant"], old["k_constant"]
    return {
        "dataset": replace(
            old["dataset"].dataset(), hasconst=old["hasconst"], known_constant=constant
        ),
        "loss": Loss(old["loss"], old["tau"]),
        "gamma": "resistant"
        if old["gamma"] == "auto"
        else old["gamma"],  # as the rule is now named
    }
