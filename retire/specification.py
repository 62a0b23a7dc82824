"""A model without its fitting methods: all that results need to know of it."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from statsmodels.base.data import ModelData
from statsmodels.base.model import Model

from retire._typing import Floats, GammaRuleName, LossName
from retire.data.dataset import Dataset
from retire.data.frames import numeric_matrix
from retire.data.statsmodels_data import model_data, read_only
from retire.design.problem import Problem
from retire.objective.loss import Loss
from retire.storage.files import Restorable

M = TypeVar("M", bound="Specification")

NO_LIKELIHOOD = (
    "An expectile regression assumes no distribution, so it has no likelihood, AIC or BIC. Compare "
    "fits by prsquared, a Wald test or cross-validation."
)


class Specification(Restorable, Model):
    """The data, the loss and the gamma. None of them ever changes."""

    _saved: ClassVar = {"dataset": "_dataset", "loss": "_loss", "gamma": "_gamma"}
    _derived: ClassVar = ("data",)
    _data_attr: ClassVar[list[str]] = []  # statsmodels' list of what its remove_data deletes
    _dataset: Dataset
    _loss: Loss
    _gamma: float | str

    if TYPE_CHECKING:  # a result's `model` also has the fitting methods

        def __getattr__(self, name: str) -> Any: ...

    @classmethod
    def _of(cls: type[M], dataset: Dataset, loss: Loss, gamma: float | str) -> M:
        return cls._from_state({"dataset": dataset, "loss": loss, "gamma": gamma, "subclass": cls})

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("endog", "exog", "weights", "tau", "gamma", "loss", "formula", "absorb"):
            raise AttributeError(
                f"A model's {name} cannot be assigned, since its fits share it. Make a new model."
            )
        super().__setattr__(name, value)

    @property
    def dataset(self) -> Dataset:
        """The checked arrays, their names, and how new data becomes such columns."""
        return self._dataset

    @cached_property
    def data(self) -> ModelData:
        """The model's data in statsmodels' form, which its tools read."""
        return model_data(self._dataset)

    @property
    def endog(self) -> Floats | None:
        """The response, read-only. None once the data is removed, and for Dask data."""
        return read_only(self._dataset.endog) if self._dataset.has_rows else None

    @property
    def exog(self) -> Floats | csr_array | None:
        """The design matrix, read-only. None once the data is removed, and for Dask data."""
        return read_only(self._dataset.exog) if self._dataset.has_rows else None

    @property
    def weights(self) -> Floats | None:
        """The sampling weights of the model's rows."""
        return None if self._dataset.weights is None else read_only(self._dataset.weights)

    @property
    def absorb(self) -> pd.DataFrame | None:
        """The labels of the model's rows, with a column for each absorbed factor."""
        data = self._dataset
        return data.absorbed.frame(data.labels) if data.absorbed and data.has_rows else None

    @property
    def formula(self) -> str:
        """The formula as given. A model made from arrays has no such attribute."""
        if self._dataset.encoder.formula_encoder is None:
            raise AttributeError("This model was made from arrays, so it has no formula.")
        return self._dataset.encoder.formula_encoder.formula

    @property
    def tau(self) -> float:
        """Which expectile the model fits, in (0, 1)."""
        return self._loss.tau

    @property
    def gamma(self) -> float | GammaRuleName:
        """The gamma or rule that was given. A fit's ``gamma`` is the number that it used."""
        return cast(float | GammaRuleName, self._gamma)

    @property
    def loss(self) -> LossName:
        """The name of the loss."""
        return cast(LossName, self._loss.name)

    @property
    def hasconst(self) -> bool | None:
        """Whether the model was told that it has a constant, or None if that was detected."""
        return self._dataset.hasconst

    @property
    def nobs(self) -> int:
        """The number of rows with a positive weight."""
        return self._dataset.nobs

    @property
    def k_constant(self) -> int:
        """1 if a column is constant, or dummies or absorbed effects combine to one."""
        return self._dataset.k_constant

    @k_constant.setter
    def k_constant(self, value: int) -> None:
        self._dataset = replace(self._dataset, known_constant=(self._dataset.constant, value))

    @property
    def df_model(self) -> int:
        """The number of columns and absorbed levels, without the constant."""
        return self._dataset.n_coefficients - self.k_constant

    @property
    def df_resid(self) -> int:
        """The number of rows, minus the columns and absorbed levels."""
        return self.nobs - self._dataset.n_coefficients

    @property
    def collinear_columns(self) -> list[Hashable]:
        """The columns that ``collinear="drop"`` dropped."""
        return list(self._dataset.collinear)

    @property
    def _init_keys(self) -> list[str]:
        """What statsmodels passes to rebuild a model."""
        optional = ["formula"] * hasattr(self, "formula") + ["absorb"] * bool(self.dataset.absorbed)
        return ["tau", "gamma", "loss", "weights", "hasconst", *optional]

    def problem(self) -> Problem:
        """Return the rows in use and the objective, as the solvers take them."""
        return self._dataset.problem(self._loss, self._gamma)

    def without_data(self: M) -> M:
        """Return a copy of this model that holds no rows. Its fits' results still predict."""
        return self._of(self._dataset.without_data(), self._loss, self._gamma)

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> Floats:
        """Multiply a design matrix by coefficients.

        That leaves out any absorbed effects, which a result's ``predict`` adds.

        Parameters
        ----------
        params : array_like of shape (p,)
            The coefficients.
        exog : array_like of shape (n, p), optional
            The design matrix, by default the model's own.

        Returns
        -------
        ndarray
            ``exog @ params``.
        """
        matrix = (
            self._dataset.matrix(None, False)[0] if exog is None else numeric_matrix(exog, "exog")
        )
        return matrix @ np.asarray(params, dtype=float)

    def get_distribution(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available. In ``Mediation`` this can model the outcome, but not the mediator."""
        raise NotImplementedError(NO_LIKELIHOOD)
