"""`cov_type` and `cov_kwds`, and the bootstrap's weights that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from retire import checks
from retire.data.dataset import Dataset
from retire.design.choice import design_name
from retire.design.problem import Problem
from retire.inference.bootstrap import Multipliers
from retire.inference.covariance import TYPES
from retire.inference.covariance.base import CovarianceSpec
from retire.options import combinations, rows


@dataclass(frozen=True)
class _Keywords:
    cov_type: str
    given: Mapping[str, Any]
    data: Dataset
    problem: Problem

    def get(self, name: str, default: Any = None) -> Any:
        return self.given.get(name, default)

    def flag(self, name: str, default: bool) -> bool:
        return default if self.get(name) is None else checks.flag(name, self.given[name])

    def groups(self) -> tuple[Any, ...]:
        return (
            ()
            if self.get("groups") is None
            else rows.groups(self.given["groups"], self.data, self.problem)
        )

    def units(self) -> tuple[Any, ...]:
        if ways := self.groups():
            return ways
        levels = self.problem.levels
        if levels and levels.sizes[0] > 1:
            return (levels.own_codes(0),)
        only = ", since the first absorbed factor has a single level" if levels else ""
        raise ValueError(
            f"cov_type={self.cov_type!r} needs cov_kwds={{'groups': labels or a column "
            f"name}}{only}."
        )


def type_name(cov_type: Any) -> str:
    spelt = {name.lower(): name for name in TYPES}
    return checks.choice("cov_type", spelt.get(str(cov_type).lower(), cov_type), TYPES)


def covariance(cov_type: Any, cov_kwds: Any, data: Dataset, problem: Problem) -> CovarianceSpec:
    name = ("cluster" if data.absorbed else "bahadur") if cov_type is None else type_name(cov_type)
    kind, given = TYPES[name], {} if cov_kwds is None else cov_kwds
    if not isinstance(given, Mapping):
        raise TypeError(f"cov_kwds must be a dict, not {type(given).__name__}.")
    for keyword in None, *(each for each in kind.needs_with if given.get(each) is not None):
        combinations.check(combinations.covariance_feature(name, keyword), design_name(problem))
    checks.keywords(f"cov_kwds for cov_type={name!r}", given, kind.keywords)
    spec = kind.spec(name, _Keywords(name, given, data, problem))
    return replace(spec, may_switch=True) if cov_type is None and name == "bahadur" else spec


def multipliers(labels: Any, spec: CovarianceSpec, data: Dataset, problem: Problem) -> Multipliers:
    """The bootstrap's weights follow the given clusters, or else the fit's own covariance."""
    if labels is not None:
        ways = rows.groups(labels, data, problem)
        if len(ways) > 1:
            raise ValueError(
                "The bootstrap takes one set of groups. For two, fit with cov_type='cluster', "
                "whose groups it inherits."
            )
        return Multipliers(ways)
    if spec.lag_weights is None:
        return Multipliers(spec.groups)
    # The length whose Bartlett kernel has the same area as the fit's kernel.
    return Multipliers(block_length=max(round(2 * spec.lag_weights.sum() - spec.lag_weights[0]), 1))
