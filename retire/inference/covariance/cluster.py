"""Errors that allow for correlation within clusters, in one way or two."""

from collections.abc import Sequence
from typing import ClassVar

from retire._typing import Floats
from retire.design.interface import Design, RowSums, RowValues
from retire.inference.covariance.base import CovarianceSpec, CovarianceType, Keywords


class Cluster(CovarianceType):
    keywords: ClassVar = ("groups", "use_correction", "df_correction")

    def spec(self, name: str, given: Keywords) -> CovarianceSpec:
        corrections = given.flag("use_correction", True), given.flag("df_correction", True)
        return CovarianceSpec(name, given.units(), None, *corrections)

    def describe(self, spec: CovarianceSpec) -> str:
        counts = " and ".join(map(str, spec.n_groups))
        return f"Standard errors are robust to correlation within {counts} clusters."

    def remedy_for_negative_variance(self, spec: CovarianceSpec) -> str | None:
        return "more clusters, or one way" if spec.groups[1:] else None

    def meat(
        self, design: Design, rows: RowSums, scores: Sequence[RowValues], spec: CovarianceSpec
    ) -> Floats:
        parts, counts = map(list, zip(*rows.cluster_products(scores, spec.groups), strict=True))
        if spec.use_correction:
            factors = design.cluster_corrections(spec.groups, counts)
            parts = [factor * part for factor, part in zip(factors, parts, strict=True)]
        return parts[0] + parts[1] - parts[2] if parts[1:] else parts[0]


TYPE = Cluster()
