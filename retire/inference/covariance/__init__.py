"""The types of covariance. Each name in `CovType` has a file here, with its `TYPE`."""

import importlib
from typing import get_args

from retire._typing import CovType
from retire.inference.covariance.base import CovarianceType

TYPES: dict[str, CovarianceType] = {
    name: importlib.import_module(f"{__name__}.{name.lower().replace('-', '_')}").TYPE
    for name in get_args(CovType)
}
