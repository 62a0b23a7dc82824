"""The paper's covariance, whose Hessian ignores clipping."""

from collections.abc import Sequence

from retire.design.interface import Design
from retire.inference import sandwich
from retire.inference.covariance.base import CovarianceSpec, CovarianceType, InBasis
from retire.inference.sandwich import Influences, Parts
from retire.solvers.solution import SolvedFit


class Bahadur(CovarianceType):
    def describe(self, spec: CovarianceSpec) -> str:
        return "Standard errors are heteroscedasticity robust, from the Bahadur representation."

    def influences(self, design: Design, fit: SolvedFit) -> Influences:
        return Parts.of(design, fit, ignore_clipping=True).influences()

    def estimate(
        self,
        design: Design,
        fits: Sequence[SolvedFit],
        spec: CovarianceSpec,
        given: Influences | None,
    ) -> InBasis:
        if fits[1:] or (known := fits[0].sandwich) is None:
            return super().estimate(design, fits, spec, given)
        root = sandwich.root_of(design, known.unclipped_hessian, fits[0])
        return InBasis(sandwich.between(root @ root.T, known.meat))


TYPE = Bahadur()
