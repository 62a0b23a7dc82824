"""White's covariance, times the rows over the degrees of freedom."""

from retire.inference.covariance.base import CovarianceSpec, CovarianceType, Keywords


class HC1(CovarianceType):
    def spec(self, name: str, given: Keywords) -> CovarianceSpec:
        return CovarianceSpec(name, use_correction=True)


TYPE = HC1()
