"""The engine's own description of a design, for statsmodels' tools that read it from a model."""

from collections import OrderedDict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from retire.data.formula.encoder import FormulaEncoder
from retire.data.formula.engines import PatsyFactor
from retire.data.formula.matrix import contrast_matrix


def engine_spec(encoder: FormulaEncoder, names: list[str], frame: pd.DataFrame | None) -> Any:
    """patsy's DesignInfo or formulaic's ModelSpec, or None where it would not match the columns."""
    if any(factor.run for factor in encoder.factors) or any(t.expansion for t in encoder.terms):
        return None
    if encoder.engine == "patsy":
        return _design_info(encoder, names)
    if frame is None:
        return None
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    expressions = [factor.expression for factor in encoder.factors if factor.expression]
    context = {name: value for each in expressions for name, value in each.constants.items()}
    terms = " + ".join(term.name.replace("Intercept", "1") for term in encoder.terms)
    try:
        formula = Formula(f"0 + {terms}", _ordering="none")
        spec = formula.get_model_matrix(frame, context=context).model_spec
    except (FormulaicError, SyntaxError):
        return None
    return spec if list(spec.column_names) == names else None


def _design_info(encoder: FormulaEncoder, names: list[str]) -> Any:
    factors, infos = [], {}
    for position, factor in enumerate(encoder.factors):
        factors.append(own := PatsyFactor(factor.name, partial(encoder.factor_values, position)))
        if factor.levels is None:
            infos[own] = patsy.FactorInfo(own, "numerical", {}, num_columns=factor.width)
        else:
            infos[own] = patsy.FactorInfo(own, "categorical", {}, categories=tuple(factor.levels))
    codings = {}
    for term in encoder.terms:
        subterms = []
        for block in term.blocks:
            matrices = {factors[k]: contrast_matrix(c) for k, c in block.parts if c is not None}
            contrasts = {f: patsy.ContrastMatrix(m, [""] * m.shape[1]) for f, m in matrices.items()}
            members = [factors[k] for k, _ in block.parts]
            widths = [
                matrices[f].shape[1] if f in matrices else infos[f].num_columns for f in members
            ]
            subterms.append(patsy.SubtermInfo(members, contrasts, int(np.prod(widths))))
        members = [f for subterm in subterms[::-1] for f in subterm.factors]
        codings[patsy.Term(members)] = subterms
    return patsy.DesignInfo(names, infos, OrderedDict(codings))
