"""The jackknife, which leaves out one row or one cluster at a time."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from retire._typing import Floats
from retire.design.interface import Design, Need, RowSums, RowValues
from retire.inference import leave_out
from retire.inference.covariance.base import CovarianceSpec, CovarianceType, InBasis, Keywords
from retire.inference.covariance.cluster import Cluster
from retire.inference.sandwich import Influences
from retire.solvers.solution import SolvedFit


class Jackknife(CovarianceType):
    keywords: ClassVar = ("groups",)
    needs_with: ClassVar = {"groups": frozenset({Need.ROWS})}
    uses_t: ClassVar = True

    def spec(self, name: str, given: Keywords) -> CovarianceSpec:
        ways = given.units() if given.has_effects else given.groups()
        if len(ways) > 1:
            raise ValueError(
                "cov_type='jackknife' takes one set of groups. For two, use cov_type='cluster'."
            )
        return CovarianceSpec(name, ways, df_correction=bool(ways))

    def describe(self, spec: CovarianceSpec) -> str:
        unit = f"of {spec.n_groups[0]} clusters" if spec.groups else "row"
        unit += f" of {spec.group_names[0]}" if spec.group_names else ""
        return f"Standard errors are from the jackknife, which leaves out one {unit} at a time."

    def cluster_counts_matter(self, spec: CovarianceSpec) -> bool:
        return bool(spec.groups)

    def moves(self, design: Design, fit: SolvedFit, spec: CovarianceSpec) -> Floats:
        """A cluster's move stands in one of its rows."""
        (codes,) = spec.groups
        moves = np.zeros((design.n, len(design.basis.gram)))
        moves[np.unique(codes, return_index=True)[1]] = leave_out.by_clusters(design, fit, codes)[0]
        return moves

    def meat(
        self, design: Design, rows: RowSums, scores: Sequence[RowValues], spec: CovarianceSpec
    ) -> Floats:
        return (Cluster() if spec.groups else CovarianceType()).meat(design, rows, scores, spec)

    def estimate(
        self,
        design: Design,
        fits: Sequence[SolvedFit],
        spec: CovarianceSpec,
        given: Influences | None,
    ) -> InBasis:
        if not spec.groups:
            keep_all = not spec.may_switch and design.has_cheap_passes
            matrix, df, moves = leave_out.by_rows(design, fits, keep_all)
            return InBasis(matrix, list(df), moves, design.n)
        each, undefined = zip(
            *(leave_out.by_clusters(design, fit, spec.groups[0]) for fit in fits), strict=True
        )
        if given is not None:
            sums = [np.bincount(spec.groups[0], column) for column in given.moves().T]
            each = tuple(np.hsplit(np.transpose(sums), len(fits)))
        terms, count, moves = design.basis.transform, len(each[0]), np.hstack(each)
        dfs = [
            leave_out.satterthwaite(
                own, terms, np.einsum("ij,ij->i", terms @ (own.T @ own), terms), count, count - 1
            )
            for own in each
        ]
        return InBasis(moves.T @ moves, dfs, moves, 0, np.flatnonzero(np.any(undefined, axis=0)))


TYPE = Jackknife()
