"""A `Dataset` in the form that statsmodels, and the tools built on it, read as `model.data`."""

from typing import Any

import pandas as pd
from statsmodels.base.data import ModelData, PandasData

from retire.data.dataset import Dataset
from retire.data.formula.spec import engine_spec
from retire.data.rows import take
from retire.design.matrices import DesignMatrix, is_sparse


class _FormulaData(PandasData):
    """Builds the engine's description of the design only when a tool asks for it."""

    def __getattr__(self, name: str) -> Any:
        encoder = self.__dict__.get("encoder")
        if encoder and (name == "model_spec" or (name, encoder.engine) == ("design_info", "patsy")):
            spec = engine_spec(encoder, self.xnames, self.frame)
            if spec is not None:
                setattr(self, name, spec)
                return spec
        raise AttributeError(f"The model's data has no attribute {name!r}.")


def read_only(values: DesignMatrix) -> DesignMatrix:
    if is_sparse(values):
        parts = tuple(map(read_only, (values.data, values.indices, values.indptr)))
        return type(values)(parts, values.shape)
    view = values.view()
    view.flags.writeable = False
    return view


def model_data(dataset: Dataset) -> ModelData:
    endog, exog = read_only(dataset.endog), read_only(dataset.exog)
    formula = dataset.encoder.formula_encoder
    # hasconst=False skips its search for a constant, which is slow, and wrong with few rows.
    if dataset.labels is None:
        data = ModelData(endog, None if is_sparse(exog) else exog, hasconst=False)
    else:
        data = (PandasData if formula is None else _FormulaData)(
            pd.Series(endog, dataset.labels, name=dataset.endog_name, copy=False),
            None
            if is_sparse(exog)
            else pd.DataFrame(exog, dataset.labels, pd.Index(dataset.names), copy=False),
            hasconst=False,
        )
    data.xnames, data.ynames = list(dataset.names), dataset.endog_name
    data.endog, data.exog = (endog, exog) if dataset.has_rows else (None, None)
    data.const_idx = dataset.constant if dataset.constant >= 0 else None
    data.k_constant = int(dataset.constant >= 0)
    if formula is not None:
        frame = dataset.rows.frame
        data.formula = formula.formula
        data.frame = None if frame is None else take(frame, dataset.rows.selected)
        data.encoder = formula if formula is dataset.encoder else None
    return data
