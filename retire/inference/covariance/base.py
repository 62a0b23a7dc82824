"""What a type of covariance declares, and the sandwich that most of them share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from retire._typing import Floats, Indices
from retire.design.interface import Design, Need, RowSums, RowValues
from retire.inference import sandwich
from retire.inference.sandwich import Influences, Parts
from retire.solvers.solution import SolvedFit


@dataclass(frozen=True)
class CovarianceSpec:
    """A type with its settings. Each of `groups` is codes from 0, or `Clusters`.

    `lag_weights` start at lag 0. With `may_switch`, Bahadur errors give way to the jackknife where
    they are too small. `periods` ranks each row's time, and `group_names` are for reports. Two ways
    of clustering `overlap` if the products that they share count twice.
    """

    cov_type: str
    groups: tuple[Any, ...] = ()
    lag_weights: Floats | None = None
    use_correction: bool = False
    df_correction: bool = False
    may_switch: bool = False
    periods: Indices | None = None
    group_names: tuple[str, ...] = ()
    overlap: bool = False
    by_clusters: bool = False  # whether a correction counts them, and not only the rows

    @property
    def n_groups(self) -> tuple[int, ...]:
        return tuple(getattr(way, "count", 0) or int(way.max()) + 1 for way in self.groups)

    def of_rows(self, rows: Indices | None) -> "CovarianceSpec":
        if rows is None:
            return self
        return replace(
            self, groups=tuple(np.unique(way[rows], return_inverse=True)[1] for way in self.groups)
        )


class Keywords(Protocol):
    """A user's `cov_kwds`, read against the model's rows."""

    def get(self, name: str, default: Any = None) -> Any: ...

    def flag(self, name: str, default: bool) -> bool: ...

    def groups(self) -> tuple[Any, ...]:
        """The ways of clustering that were given, if any."""

    def units(self) -> tuple[Any, ...]:
        """The same, or else the first absorbed factor. It is an error if there is neither."""

    def periods(self) -> Indices | None:
        """Each row's rank among the distinct values of `time`, if that was given."""

    @property
    def has_effects(self) -> bool: ...


@dataclass(frozen=True)
class InBasis:
    """The fits' joint covariance, in the design's basis.

    A jackknife adds each fit's degrees of freedom by term, the `influences` of some or all of its
    `n_units`, and the terms that leaving out one unit makes `undefined`.
    """

    matrix: Floats
    df: Sequence[Floats] | None = None
    influences: Floats | None = None
    n_units: int = 0
    undefined: Indices = field(default_factory=lambda: np.empty(0, np.intp))


class CovarianceType:
    """A sandwich for independent rows. A subclass changes the scores, the meat or both.

    `keywords` are its `cov_kwds`. It `needs` some things of a design, and `needs_with` says what
    it needs more if a keyword is given.
    """

    keywords: ClassVar[tuple[str, ...]] = ()
    needs: ClassVar[frozenset[Need]] = frozenset()
    needs_with: ClassVar[Mapping[str, frozenset[Need]]] = {}
    uses_t: ClassVar = False  # unless the user says otherwise

    def spec(self, name: str, given: Keywords) -> CovarianceSpec:
        return CovarianceSpec(name)

    def describe(self, spec: CovarianceSpec) -> str:
        return f"Standard errors are heteroscedasticity robust ({spec.cov_type})."

    def safer(self, spec: CovarianceSpec) -> tuple[CovarianceSpec, str] | None:
        """If a variance can be negative: settings under which none is, and what they change."""
        return None

    def cluster_counts_matter(self, spec: CovarianceSpec) -> bool:
        """Whether the errors need many clusters to be valid."""
        return False

    def moves(self, design: Design, fit: SolvedFit, spec: CovarianceSpec) -> Floats:
        """How each row moves the coefficients in the basis, for fits that are to be combined."""
        return self.influences(design, fit).moves()

    def influences(self, design: Design, fit: SolvedFit) -> Influences:
        return Parts.of(design, fit).influences()

    def meat(
        self, design: Design, rows: RowSums, scores: Sequence[RowValues], spec: CovarianceSpec
    ) -> Floats:
        return sandwich.row_meat(rows, scores) * self._correction(design, spec)

    def _correction(self, design: Design, spec: CovarianceSpec) -> float:
        return design.n / design.df_resid if spec.use_correction else 1.0

    def estimate(
        self,
        design: Design,
        fits: Sequence[SolvedFit],
        spec: CovarianceSpec,
        given: Influences | None,
    ) -> InBasis:
        """The `given` influences stand for the fits' own, if their slopes were corrected."""
        joint = given or Influences.joint([self.influences(design, fit) for fit in fits])
        return InBasis(
            sandwich.between(joint.bread, self.meat(design, joint.rows, joint.scores, spec))
        )
