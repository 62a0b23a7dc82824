"""statsmodels' tests of linear constraints, with the jackknife's degrees of freedom."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from retire import checks, limits
from retire._typing import Floats
from retire.data.formula.engines import parse_constraints
from retire.inference.covariance.record import Covariance
from retire.inference.wald import unit_constraints
from retire.report import events
from retire.specification import Specification

_MANY_CONSTRAINTS = 1000  # beyond which statsmodels' covariance of all pairs of them is too large


class Hypotheses(LikelihoodModelResults):
    model: Specification
    covariance: Covariance

    def _constraints(self, r_matrix: Any) -> tuple[Floats, Floats]:
        return parse_constraints(r_matrix, [str(name) for name in self.model.exog_names])

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear constraints on the coefficients, one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The constraints: text such as ``"x1 = x2, x3 = 1"``, a matrix R for ``R b = 0``, or
            a pair (R, q) for ``R b = q``.
        cov_p : array_like, optional
            A covariance matrix to use in place of the fit's.
        use_t : bool, optional
            Use Student's t in place of the normal. By default, as the fit does.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            Each constraint's ``effect``, ``sd``, ``pvalue`` and ``conf_int()``.
        """
        rows, targets = self._constraints(r_matrix)
        has_t = self.use_t if use_t is None else use_t
        if len(rows) > _MANY_CONSTRAINTS and cov_p is None:
            effect, sd = rows @ self.params, np.sqrt(self.covariance.variance_of(rows))
            test = ContrastResults(
                effect=effect,
                sd=sd,
                statistic=(effect - targets) / sd,
                df_denom=self.df_resid_inference,
                distribution="norm",
            )
        else:
            test = super().t_test(r_matrix, cov_p=cov_p, use_t=use_t)
        if not has_t or (self.covariance.df_by_term is None and test.distribution == "t"):
            return test
        df = np.atleast_1d(self.covariance.df_of(rows))
        tests = {"effect": test.effect, "sd": test.sd, "t": test.tvalue}
        return ContrastResults(**tests, df_denom=df if len(df) > 1 else df.item())

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear constraints on the coefficients jointly, whatever the columns' units.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The constraints: text such as ``"x1 = x2, x3 = 1"``, a matrix R for ``R b = 0``, or
            a pair (R, q) for ``R b = q``.
        cov_p : array_like, optional
            A covariance matrix to use in place of the fit's.
        invcov : array_like, optional
            The inverse of the constraints' covariance, if it is known.
        use_f : bool, optional
            Use F in place of chi-squared. By default, if the fit uses t.
        df_constraints : int, optional
            The number of constraints, by default their rank.
        scalar : bool, default True
            Return statistics as numbers, not arrays.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The ``statistic`` and its ``pvalue``.
        """
        if invcov is None:
            cov = self.covariance.matrix if cov_p is None else np.asarray(cov_p)
            r_matrix = unit_constraints(*self._constraints(r_matrix), cov)
        test = super().wald_test(r_matrix, cov_p, invcov, use_f, df_constraints, scalar)
        if self.covariance.df_by_term is None or test.distribution != "F":
            return test
        df = np.min(self.covariance.df_of(self._constraints(r_matrix)[0])).item()
        return ContrastResults(F=test.fvalue, df_num=test.df_num, df_denom=df)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test, for each term of the model, that all its coefficients are zero.

        Parameters
        ----------
        skip_single : bool, default False
            Leave out the terms that have one column.
        extra_constraints : list of (name, matrix), optional
            Further joint tests.
        combine_terms : list of str, optional
            For each text, also test together all terms whose names contain it.
        scalar : bool, default True
            Return statistics as numbers, not arrays.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each test.
        """
        identity, terms = np.eye(len(self.params)), self.model.dataset.encoder.term_columns()
        tests = [(name, identity[at]) for name, at in terms.items() if at[1:] or not skip_single]
        for part in combine_terms or ():
            columns = [j for name, at in terms.items() if part in str(name) for j in at]
            if not columns:
                raise ValueError(f"combine_terms has {part!r}, which is in no term's name.")
            tests.append((part, identity[columns]))
        tests += extra_constraints or []
        rows = []
        for _, constraints in tests:
            test = self.wald_test(constraints, scalar=scalar)
            df = (int(test.df_num), test.df_denom) if self.use_t else (int(test.df_denom),)
            rows.append([test.statistic, test.pvalue, *df])
        header = ["statistic", "pvalue", "df_constraint"] + ["df_denom"] * self.use_t
        frame = pd.DataFrame(rows, [name for name, _ in tests], header)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=frame)

    def test_leads(self, term: str | None = None, before: Any = None) -> ContrastResults:
        """Test that an event study's coefficients before its reference period are all zero.

        Parameters
        ----------
        term : str, optional
            The ``i()`` term, or the name of its factor. It is needed only if there are several.
        before : optional
            Test the periods earlier than this one. By default it is the reference, or of several
            the last that other periods follow.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The ``statistic`` of the joint Wald test, and its ``pvalue``.
        """
        names = self.model.exog_names
        leads = events.leads(self.model.dataset, term, before)
        return self.wald_test(np.eye(len(names))[[names.index(name) for name in leads]])

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare each pair of a categorical term's levels.

        Parameters
        ----------
        term_name : str
            The term, as the formula names it.
        method : str or list of str, default "hs"
            How p-values are adjusted, as in statsmodels' ``multipletests``.
        alpha : float, default 0.05
            The size of the tests.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` has a row for each pair.
        """
        encoder = self.model.dataset.encoder
        if (found := encoder.level_coding(term_name)) is None:
            known = [term for term in encoder.term_columns() if encoder.level_coding(term)]
            raise ValueError(
                f"term_name must be one categorical factor of a formula, not {term_name!r}. The "
                f"model has {checks.listing(known) or 'none'}."
            )
        levels, rows = found
        checks.count(
            f"The number of levels of {term_name!r}", len(levels), 1, limits.MAX_PAIRWISE_LEVELS
        )
        limits.check_memory(
            len(levels) * rows.size, "Comparing every pair of levels", "Use t_test."
        )
        labels = levels if factor_labels is None else list(factor_labels)
        if len(labels) != len(levels):
            raise ValueError(f"factor_labels needs {len(levels)} labels, one for each level.")
        first, second = np.triu_indices(len(levels), 1)
        names = [f"{labels[j]}-{labels[i]}" for i, j in zip(first, second, strict=True)]
        contrasts = rows[second] - rows[first]
        with np.errstate(invalid="ignore"):  # levels that drop_cols merged give 0 / 0
            frame = t_test_multi(self, contrasts, method, alpha, contrast_names=names)
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=rows[:, encoder.term_columns().get(term_name, [])],
        )
