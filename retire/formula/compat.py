"""The one module that knows how formula engines and statsmodels versions differ.

statsmodels 0.14 uses patsy, and 0.15 patsy or formulaic. retire calls the chosen engine itself.
"""

import io
import pickle
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import statsmodels.formula

from retire._typing import Floats, Indices


@dataclass(frozen=True)
class Variables:
    """What an engine evaluates: a frame with a default index, and matrices with as many rows."""

    frame: pd.DataFrame
    matrices: Mapping[str, Any]


class PatsyTerms:
    """The right-hand side of a formula, with what it learnt from the data."""

    def __init__(self, spec: patsy.DesignInfo) -> None:
        self.spec = spec

    @staticmethod
    def quote(column: str) -> str:
        return f"Q({column!r})"

    @staticmethod
    def factors(formula: str) -> tuple[list[str], list[str]]:
        """The code of each factor, left and right of the tilde."""
        parsed = patsy.ModelDesc.from_formula(formula)
        left, right = (
            [factor.code for term in terms for factor in term.factors]
            for terms in (parsed.lhs_termlist, parsed.rhs_termlist)
        )
        return left, right

    @classmethod
    def learn(
        cls, formula: str, variables: Variables, namespace: Mapping[str, Any]
    ) -> tuple["PatsyTerms", pd.DataFrame, pd.DataFrame]:
        """Return the terms, response and design, without the rows that have missing values."""
        environment = patsy.EvalEnvironment([dict(namespace)])
        endog, exog = patsy.dmatrices(
            formula, cls._data(variables), environment, return_type="dataframe"
        )
        return cls(exog.design_info), endog, exog

    @staticmethod
    def _data(variables: Variables) -> Any:
        if not variables.matrices:
            return variables.frame
        return {**dict(variables.frame.items()), **variables.matrices}

    def evaluate(self, variables: Variables) -> pd.DataFrame:
        try:
            return patsy.build_design_matrices(
                [self.spec], self._data(variables), return_type="dataframe"
            )[0]
        except patsy.PatsyError as error:
            raise ValueError(f"The formula cannot be evaluated on the new data. {error}") from error

    def term_columns(self) -> dict[str, list[int]]:
        slices = self.spec.term_name_slices
        return {name: list(range(part.start, part.stop)) for name, part in slices.items()}

    def levels(self) -> dict[str, list[Any]]:
        """The levels of each categorical factor, by its code."""
        return {
            factor.code: list(info.categories)
            for factor, info in self.spec.factor_infos.items()
            if info.type == "categorical"
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_terms, (type(self), _dump(self.__dict__))


class FormulaicTerms:
    """The same for formulaic, which keeps no namespace of its own."""

    def __init__(self, spec: Any, namespace: Mapping[str, Any]) -> None:
        self.spec, self._namespace = spec, dict(namespace)

    @staticmethod
    def quote(column: str) -> str:
        return PatsyTerms.quote(column) if "`" in column else f"`{column}`"

    @staticmethod
    def _parse(*formula: Any, **sides: Any) -> Any:
        import formulaic

        ordering = statsmodels.formula.options.ordering
        ordering = "none" if ordering == "legacy" else ordering
        return formulaic.Formula(*formula, _ordering=ordering, **sides)

    @classmethod
    def factors(cls, formula: str) -> tuple[list[str], list[str]]:
        parsed = cls._parse(formula)
        left, right = (
            [
                cls.quote(f.expr) if f.eval_method.value == "lookup" else f.expr
                for term in terms
                for f in term.factors
                if f.eval_method.value != "literal"
            ]
            for terms in (parsed.lhs, parsed.rhs)
        )
        return left, right

    @classmethod
    def learn(
        cls, formula: str, variables: Variables, namespace: Mapping[str, Any]
    ) -> tuple["FormulaicTerms", pd.DataFrame, pd.DataFrame]:
        context = {**namespace, **variables.matrices}
        parsed = cls._parse(formula)
        endog, exog = parsed.get_model_matrix(variables.frame, context=context)
        if statsmodels.formula.options.ordering == "legacy":
            terms = _in_patsy_order(list(parsed.rhs), set(exog.model_spec.factor_contrasts))
            if terms != list(parsed.rhs):
                reordered = cls._parse(lhs=parsed.lhs, rhs=cls._parse(terms))
                endog, exog = reordered.get_model_matrix(variables.frame, context=context)
        return cls(exog.model_spec, namespace), endog.__wrapped__, exog.__wrapped__

    def evaluate(self, variables: Variables) -> pd.DataFrame:
        from formulaic.errors import DataMismatchWarning, FormulaicError

        context = {**self._namespace, **variables.matrices}
        with warnings.catch_warnings():
            # formulaic would only warn of an unseen level, and predict the baseline.
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                return self.spec.get_model_matrix(variables.frame, context=context).__wrapped__
            except (DataMismatchWarning, FormulaicError) as error:
                message = f"The formula cannot be evaluated on the new data. {error}"
                raise ValueError(message) from error

    def term_columns(self) -> dict[str, list[int]]:
        return {
            "Intercept" if str(term) == "1" else str(term): list(columns)
            for term, columns in self.spec.term_indices.items()
        }

    def levels(self) -> dict[str, list[Any]]:
        return {
            code if "(" in code or code.isidentifier() else self.quote(code): list(
                state["categories"]
            )
            for code, (_, state) in self.spec.encoder_state.items()
            if "categories" in state
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_terms, (type(self), _dump(self.__dict__))


def _in_patsy_order(terms: list[Any], categorical: set[Any]) -> list[Any]:
    """statsmodels' default under formulaic too: by numeric factors as first met, then by degree."""
    groups: dict[frozenset[Any], list[Any]] = {frozenset(): []}
    for term in terms:
        numeric = frozenset(term.factors if term.degree else ()) - categorical
        groups.setdefault(numeric, []).append(term)
    return [term for group in groups.values() for term in sorted(group, key=lambda t: t.degree)]


Terms = PatsyTerms | FormulaicTerms


def active_engine() -> type[PatsyTerms] | type[FormulaicTerms]:
    options = getattr(statsmodels.formula, "options", None)  # absent from 0.14
    return FormulaicTerms if options and options.formula_engine == "formulaic" else PatsyTerms


def attach_terms(data: Any, terms: Terms) -> None:
    """Put the terms where statsmodels, and tools built on it, look for them."""
    data.model_spec = terms.spec  # 0.15
    if isinstance(terms, PatsyTerms):
        data.design_info = terms.spec  # 0.14


def parse_constraints(constraints: Any, names: list[str]) -> tuple[Floats, Floats]:
    """R and q of R b = q, from any form that statsmodels' tests take."""
    if active_engine() is PatsyTerms:
        parsed = patsy.DesignInfo(names).linear_constraint(constraints)
        return parsed.coefs, parsed.constants.ravel()
    from statsmodels.formula._manager import FormulaManager

    parsed = FormulaManager().get_linear_constraints(constraints, names)
    return np.asarray(parsed.constraint_matrix), np.ravel(parsed.constraint_values)


def kept_rows(matrix: pd.DataFrame) -> Indices:
    return matrix.index.to_numpy(dtype=np.intp)


class _TermsPickler(cloudpickle.Pickler):
    """Stores learnt terms as they are, so that loading never evaluates the formula again.

    patsy's objects refuse pickling, though they hold plain data. cloudpickle adds the modules and
    the user's own functions that a formula names.
    """

    def reducer_override(self, obj: Any) -> Any:
        if callable(obj):
            for name in patsy.builtins.__all__:
                if obj is getattr(patsy.builtins, name) and not isinstance(obj, type):
                    return _patsy_builtin, (name,)
        if type(obj).__module__.startswith("patsy.") and hasattr(obj, "__dict__"):
            return _blank, (type(obj),), obj.__dict__
        return super().reducer_override(obj)


def _patsy_builtin(name: str) -> Any:
    return getattr(patsy.builtins, name)


def _blank(cls: type) -> Any:
    return object.__new__(cls)


def _dump(state: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    _TermsPickler(buffer, protocol=4).dump(state)
    return buffer.getvalue()


def _load_terms(cls: type, state: bytes) -> Any:
    terms = _blank(cls)
    terms.__dict__.update(pickle.loads(state))
    return terms
