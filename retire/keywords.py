"""The keyword options that several of the model's methods share, for type checkers and editors."""

import sys
from collections.abc import Hashable, Mapping
from typing import Any, Literal, TypedDict

from numpy.typing import ArrayLike

from retire._typing import BiasCorrection, CovType, Method, PenaltyName
from retire.data.types import PerColumn, PerRow

if sys.version_info >= (3, 11):
    from typing import Unpack
else:
    from typing_extensions import Unpack

__all__ = ["FitOptions", "PenaltyOptions", "Unpack"]


class FitOptions(TypedDict, total=False):
    method: Method
    cov_type: CovType | None
    cov_kwds: Mapping[str, Any] | None
    start_params: ArrayLike | None
    maxiter: int | None
    tol: float
    use_t: bool | None
    bias_correction: BiasCorrection | None
    time: PerRow | None


class PenaltyOptions(TypedDict, total=False):
    penalty: PenaltyName
    concavity: float | None
    irw_steps: int
    L1_wt: float
    penalty_weights: PerColumn | None
    penalty_groups: Literal["terms"] | Mapping[Hashable, Hashable] | ArrayLike | None
    standardize: bool
    maxiter: int | None
    tol: float | None
