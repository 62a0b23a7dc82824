"""`cov_type` and `cov_kwds`, and the bootstrap's weights that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from retire import checks
from retire._typing import Indices
from retire.data.dataset import Dataset
from retire.design.choice import design_name
from retire.design.problem import Problem
from retire.inference.bootstrap import Multipliers
from retire.inference.covariance import TYPES
from retire.inference.covariance.base import CovarianceSpec
from retire.options import combinations, rows


def _names_of(way: Any) -> list[Any]:
    return (
        [way]
        if isinstance(way, str)
        else list(getattr(way, "columns", [getattr(way, "name", None)]))
    )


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

    @property
    def has_effects(self) -> bool:
        return self.problem.levels is not None

    def periods(self) -> Indices | None:
        time = self.get("time")
        return None if time is None else rows.ranks("time", time, self.data, self.problem)

    def group_names(self, count: int) -> tuple[str, ...]:
        """As far as the groups have names."""
        given = self.get("groups")
        if given is None:
            names: list[Any] = list(self.data.absorbed.names[:1]) if self.data.absorbed else []
        else:
            ways = given if isinstance(given, list | tuple) and len(given) == count else [given]
            names = [name for way in ways for name in _names_of(way)]
        return (
            tuple(names) if len(names) == count and all(isinstance(n, str) for n in names) else ()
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
    keywords = _Keywords(name, given, data, problem)
    spec = kind.spec(name, keywords)
    if kind.cluster_counts_matter(spec):
        spec = replace(spec, group_names=keywords.group_names(len(spec.groups)))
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
    is_by_period = (
        bool(spec.groups)
        and spec.periods is not None
        and np.array_equal(spec.groups[0], spec.periods)
    )
    if spec.lag_weights is None or (spec.groups and not is_by_period):
        return Multipliers(spec.groups)
    # The length whose Bartlett kernel has the same area as the fit's kernel.
    return Multipliers(spec.groups, max(round(2 * spec.lag_weights.sum() - spec.lag_weights[0]), 1))
