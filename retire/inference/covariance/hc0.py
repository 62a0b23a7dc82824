"""White's covariance."""

from retire.inference.covariance.base import CovarianceType

TYPE = CovarianceType()
