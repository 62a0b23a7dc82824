"""Errors that allow for correlation within clusters, in one way or two."""

from collections.abc import Sequence
from dataclasses import replace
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
        names = f" of {' and '.join(spec.group_names)}" if spec.group_names else ""
        more = " A variance was negative, so the two one-way covariances are added." * spec.overlap
        return f"Standard errors are robust to correlation within {counts} clusters{names}.{more}"

    def safer(self, spec: CovarianceSpec) -> tuple[CovarianceSpec, str] | None:
        change = "the two one-way covariances are added, which errs on the wide side"
        return (replace(spec, overlap=True), change) if spec.groups[1:] else None

    def cluster_counts_matter(self, spec: CovarianceSpec) -> bool:
        return True

    def meat(
        self, design: Design, rows: RowSums, scores: Sequence[RowValues], spec: CovarianceSpec
    ) -> Floats:
        parts, counts = map(list, zip(*rows.cluster_products(scores, spec.groups), strict=True))
        if spec.use_correction:
            factors = design.cluster_corrections(spec.groups, counts)
            parts = [factor * part for factor, part in zip(factors, parts, strict=True)]
        return parts[0] + parts[1] - parts[2] * (not spec.overlap) if parts[1:] else parts[0]


TYPE = Cluster()
