"""The half of the model that holds data: all that results need of it."""

import hashlib
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.base.model import Model

from retire import checks
from retire._typing import Floats, Indices
from retire.data.dataset import Dataset, constant_column
from retire.data.encoding import ArrayEncoder
from retire.data.formula.encoder import FormulaEncoder, formula_of
from retire.data.formula.spec import engine_spec
from retire.data.rows import take
from retire.losses import Loss
from retire.solvers.problem import Problem
from retire.solvers.span import spanning_weights

NO_LIKELIHOOD = (
    "An expectile regression assumes no distribution, so it has no likelihood, AIC or BIC. Compare "
    "fits by prsquared, a Wald test or cross-validation."
)

Self = TypeVar("Self", bound="ModelBase")


class _FormulaData(PandasData):
    """Builds the engine's description of the design only when a tool asks for it."""

    dataset: Dataset

    def __getattr__(self, name: str) -> Any:
        dataset = vars(self).get("dataset")
        if name in ("model_spec", "design_info") and dataset is not None:  # 0.15, 0.14
            encoder = dataset.encoder
            is_whole = isinstance(encoder, FormulaEncoder)
            if is_whole and (name == "model_spec" or encoder.engine == "patsy"):
                spec = engine_spec(encoder, dataset.names, self.frame)
                if spec is not None:
                    setattr(self, name, spec)
                    return spec
        raise AttributeError(f"The model's data has no attribute {name!r}.")


def _locked(values: Floats) -> Floats:
    view = values.view()
    view.flags.writeable = False
    return view


class ModelBase(Model):
    """A dataset and a loss. Neither changes once set, so threads and results can share a model."""

    endog: Any
    exog: Any
    _k_constant: int | None  # None until first needed

    def _set_up(
        self, dataset: Dataset, loss: Loss, gamma: float | str, hasconst: bool | None
    ) -> None:
        self._dataset, self._loss, self._gamma, self._hasconst = dataset, loss, gamma, hasconst
        self._row_labels = labels = dataset.rows.labels
        endog, exog = dataset.endog, dataset.exog
        if labels is not None:
            endog = pd.Series(endog, labels, name=dataset.endog_name, copy=False)
            exog = pd.DataFrame(exog, labels, pd.Index(dataset.names), copy=False)
        # statsmodels' own search for a constant is slow, and wrong with more columns than rows.
        super().__init__(endog, exog, hasconst=False)
        self.data.xnames, self.data.ynames = list(dataset.names), dataset.endog_name
        self.endog = self.data.endog = _locked(dataset.endog)
        self.exog = self.data.exog = _locked(dataset.exog)
        self._init_keys = ["tau", "gamma", "loss", "weights", "hasconst"]

        positive = None if dataset.weights is None or dataset.weights.all() else dataset.weights > 0
        self._rows_in_use = None if positive is None else np.flatnonzero(positive)
        self._constant = -1 if hasconst is False else constant_column(dataset.exog, positive)
        self.data.const_idx = self._constant if self._constant >= 0 else None
        self.data.k_constant = int(self._constant >= 0)
        self._k_constant = int(hasconst) if hasconst is not None else self.data.k_constant or None
        if (formula := formula_of(dataset.encoder)) is not None:
            self._init_keys.append("formula")
            self.formula = self.data.formula = formula.formula
            frame = dataset.rows.frame
            self.data.frame = None if frame is None else take(frame, dataset.rows.selected)
            self.data.dataset = dataset
        if not self._has_data:
            self.endog = self.exog = self.data.endog = self.data.exog = None
        self._is_set_up = True

    def _handle_data(
        self, endog: Any, exog: Any, missing: Any, hasconst: Any, **kwargs: Any
    ) -> Any:
        if formula_of(self._dataset.encoder) is None:
            return super()._handle_data(endog, exog, missing, hasconst, **kwargs)
        return _FormulaData(endog, exog, missing, hasconst)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("endog", "exog", "formula") and "_is_set_up" in vars(self):
            raise AttributeError(
                f"A model's {name} cannot be assigned, since its fits share it. Make a new model."
            )
        super().__setattr__(name, value)

    @property
    def tau(self) -> float:
        """The expectile level."""
        return self._loss.tau

    @property
    def gamma(self) -> float | str:
        """The number or rule as given. A fit's ``gamma`` is the number that it used."""
        return self._gamma

    @property
    def loss(self) -> str:
        """The name of the loss."""
        return self._loss.name

    @property
    def weights(self) -> Floats | None:
        """The sampling weights of the model's rows."""
        return None if self._dataset.weights is None else _locked(self._dataset.weights)

    @property
    def hasconst(self) -> bool | None:
        """The argument as given."""
        return self._hasconst

    @property
    def nobs(self) -> int:
        """The number of rows with a positive weight."""
        return len(self._dataset.endog if self._rows_in_use is None else self._rows_in_use)

    @property
    def df_model(self) -> int:
        """The number of columns, without the constant."""
        return len(self._dataset.names) - self.k_constant

    @property
    def df_resid(self) -> int:
        """The rows minus the columns."""
        return self.nobs - len(self._dataset.names)

    @property
    def collinear_columns(self) -> list[Any]:
        """The columns that ``collinear="drop"`` dropped."""
        return list(self._dataset.collinear)

    def get_distribution(self, *args: Any, **kwargs: Any) -> Any:
        """Not available. In ``Mediation`` this can model the outcome, but not the mediator."""
        raise NotImplementedError(NO_LIKELIHOOD)

    @property
    def k_constant(self) -> int:
        """1 if a column is constant, or columns combine to one, as a full set of dummies does."""
        if self._k_constant is None:
            self._k_constant = int(self._span is not None)
        return self._k_constant

    @k_constant.setter
    def k_constant(self, value: int) -> None:
        self._k_constant = value

    @cached_property
    def _span(self) -> Floats | None:
        """Without a constant column, the weights with which the columns sum to one."""
        if self._constant >= 0 or self._hasconst is False:
            return None
        return spanning_weights(self._dataset.exog, self._rows_in_use)

    def _digest(self) -> bytes:
        """A few rows of exog, which the model shares with the caller, to notice edits by."""
        exog = self._dataset.exog
        return hashlib.sha1(
            exog[:: max(len(exog) // 7, 1)].tobytes(), usedforsecurity=False
        ).digest()

    @property
    def _has_data(self) -> bool:
        return len(self._dataset.endog) > 0

    def _problem(self) -> Problem:
        if not self._has_data:
            raise ValueError("This needs the data, which remove_data() has removed. Fit again.")
        data, rows = self._dataset, self._rows_in_use
        weights = None if data.weights is None else take(data.weights, rows)
        if weights is not None:
            weights = None if weights.min() == weights.max() else weights / weights.max()
        return Problem(
            exog=data.exog,
            endog=take(data.endog, rows),
            weights=weights,
            rows=rows,
            constant=self._constant,
            n_slopes=len(data.names) - self.k_constant,
            loss=self._loss,
            gamma=self._gamma,
            span=self._span,
        )

    def predict(self, params: Any, exog: Any = None) -> Floats:
        """Return ``exog @ params`` for a design matrix, by default the model's own."""
        matrix = self._problem().exog if exog is None else np.asarray(exog, dtype=float)
        return matrix @ np.asarray(params, dtype=float)

    def _new_matrix(self, exog: Any, transform: bool) -> tuple[Floats, pd.Index | None]:
        """The design matrix and index of new data, or of the model's own for None."""
        if exog is None:
            return self._problem().exog, self._row_labels
        encoder = self._dataset.encoder
        if not transform and formula_of(encoder) is not None:
            encoder = ArrayEncoder(self._dataset.names, named=True)
        matrix, index = encoder.matrix(exog)
        if (infinite := np.isinf(matrix)).any():
            name = self._dataset.names[np.argmax(infinite.any(axis=0))]
            at = np.flatnonzero(infinite.any(axis=1))
            raise ValueError(
                f"The new data gives infinite values (inf) in column {name!r}, in "
                f"{checks.rows(at if index is None else index[at])}. Fix or drop them."
            )
        return matrix, index

    def _predict(self, params: Floats, exog: Any, transform: bool, columns: Any = None) -> Any:
        """Labelled predictions for (p,) or (p, m) coefficients."""
        matrix, index = self._new_matrix(exog, transform)
        values = matrix @ params
        if exog is not None:
            values[np.isnan(matrix).any(axis=1)] = np.nan  # even where its coefficient is zero
        if index is None:
            return values
        return (
            pd.Series(values, index) if values.ndim == 1 else pd.DataFrame(values, index, columns)
        )

    def _by_row(self, values: Floats) -> Any:
        return values if self._row_labels is None else pd.Series(values, self._row_labels)

    def _by_term(self, values: Floats, columns: Any = None) -> Any:
        """A copy of (p,) or (p, m) values, labelled if the model's data was."""
        if self._row_labels is None:
            return values.copy()
        names = pd.Index(self._dataset.names)
        if values.ndim == 1:
            return pd.Series(values, names, copy=True)
        return pd.DataFrame(values, names, columns, copy=True)

    def _derive(self: Self, dataset: Dataset | None = None, tau: float | None = None) -> Self:
        """A sibling with other data or another level."""
        model = object.__new__(type(self))
        state = {**self.__getstate__(), "dataset": dataset or self._dataset, "tau": tau or self.tau}
        model.__setstate__(state)
        return model

    def _with_columns(self: Self, columns: Indices) -> Self:
        narrow = self._dataset.with_columns(columns.tolist())
        model = object.__new__(type(self))
        model._set_up(narrow, self._loss, self._gamma, False if self._hasconst is False else None)
        return model

    def _without_data(self: Self) -> Self:
        return self._derive(self._dataset.without_data())

    def __getstate__(self) -> dict[str, Any]:
        # None of statsmodels' own objects is stored, so a saved model outlives its upgrades.
        return {
            "dataset": self._dataset,
            "tau": self.tau,
            "loss": self.loss,
            "gamma": self._gamma,
            "has_second_stage": True,
            "hasconst": self._hasconst,
            "constant": self._constant,
            "k_constant": self.k_constant,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        loss = Loss(state["loss"], state["tau"])
        gamma = state["gamma"]
        if gamma == "auto" and "has_second_stage" not in state:
            gamma = "resistant"  # the rule that "auto" named when the model was saved
        self._set_up(state["dataset"], loss, gamma, state["hasconst"])
        self._constant, self._k_constant = state["constant"], state["k_constant"]
