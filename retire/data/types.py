"""What users pass in and get back. Results are labelled if the model's data was."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from retire._typing import Floats

Vector: TypeAlias = pd.Series | Floats
Matrix: TypeAlias = pd.DataFrame | Floats

Frame: TypeAlias = pd.DataFrame | Mapping[Any, Any] | Any  # or a polars frame, which is optional
PerRow: TypeAlias = str | pd.Series | ArrayLike  # a column's name, or the values
Factors: TypeAlias = Frame | Sequence[Any] | ArrayLike  # labels, in a column for each factor
PerColumn: TypeAlias = Mapping[Hashable, float] | pd.Series | ArrayLike
Terms: TypeAlias = str | int | Sequence[Hashable]
Seed: TypeAlias = int | Sequence[int] | np.random.Generator | np.random.RandomState | None
