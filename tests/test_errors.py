"""Inputs that work, or say why not in retire's own words."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse

import retire
from retire import RetireModel


@pytest.mark.parametrize("kind", ["dok", "lil", "coo", "csc"])
@pytest.mark.parametrize("build", [sparse.csr_matrix, sparse.csr_array])
def test_every_sparse_format_predicts(frame, kind, build):
    exog = frame[["x", "z"]].assign(twice=2 * frame.x).to_numpy()
    for columns, options in (exog[:, :2], {}), (exog, {"collinear": "drop"}):
        fit = RetireModel(frame.y.to_numpy(), columns, **options).fit()
        assert_allclose(fit.predict(build(columns).asformat(kind)), fit.fittedvalues)


def test_a_sparse_frame_stays_sparse(frame):
    dense = pd.get_dummies(frame.firm, prefix="f").assign(x=frame.x)
    thin = pd.get_dummies(frame.firm, prefix="f", sparse=True)
    thin["x"] = frame.x.astype(pd.SparseDtype(float, 0))
    model, expected = RetireModel(frame.y, thin), RetireModel(frame.y, dense).fit()
    assert sparse.issparse(model.exog)
    for fit in model.fit(), model.fit("sncd"):
        pd.testing.assert_series_equal(fit.params, expected.params, atol=1e-6)
    assert_allclose(fit.predict(thin[:4]), expected.fittedvalues[:4], atol=1e-6)
    assert RetireModel(frame.y, thin[["x"]], absorb=frame.firm).fit().converged


@pytest.mark.filterwarnings("ignore:Column 'x' looks numeric")
@pytest.mark.parametrize("rest", ["| firm", "+ z"])
def test_the_error_names_the_text_cell_behind_it(frame, engine, rest):
    frame["x"] = frame.x.round(4).astype(object).mask(frame.index == 5, "1,200")
    with pytest.raises(ValueError, match="Column 'x' holds text, such as '1,200'"):
        smf.retire(f"y ~ x {rest}", frame).fit()


def test_splines_work_or_name_the_spelling_that_does(frame, engine):
    for term, advice in [("cr(x, df=5)", "constraints='center'"), ("poly(x, 3)", "df=3, degree=3")]:
        try:
            assert smf.retire(f"y ~ {term}", frame).fit().converged
        except ValueError as error:
            assert advice in str(error)
    assert smf.retire("y ~ cr(x, df=5, constraints='center')", frame).fit().converged
    cubic, powers = (
        smf.retire(f"y ~ {t}", frame).fit()
        for t in ("bs(x, df=3, degree=3)", "x + I(x**2) + I(x**3)")
    )
    assert_allclose(cubic.fittedvalues, powers.fittedvalues, atol=1e-6)
    with pytest.raises(
        ValueError, match=r"bs\(\) is defined from .* given 50 in row 1.*upper_bound"
    ):
        cubic.predict({"x": [0, 50]})
    wide = smf.retire("y ~ bs(x, df=3, lower_bound=-60, upper_bound=60)", frame).fit()
    assert_allclose(wide.predict({"x": [50]}), powers.predict({"x": [50]}), 1e-5)


@pytest.mark.parametrize("name", ["bootstrap", "get_prediction", "bse", "t_test", "conf_int"])
def test_a_result_says_where_to_find_what_it_lacks(frame, name):
    model = smf.retire("y ~ x", frame)
    for result, advice in (
        (model.fit_regularized(0.1), "debias.*refit=True"),
        (model.fit_path(n_alphas=2), "path.at"),
    ):
        assert not hasattr(result, name)
        with pytest.raises(ValueError, match=f"{name}.*{advice}"):
            getattr(result, name)
    with pytest.raises(ValueError, match=r"process\[0.2\]"):
        model.fit_expectiles([0.2, 0.8]).t_test("x")
    with pytest.warns(UserWarning, match="shift. is NaN.*debias"):
        model.fit_regularized(0.1).sensitivity()


@pytest.mark.parametrize("method", ["t_test", "wald_test", "f_test"])
@pytest.mark.parametrize(
    ("constraint", "cause"),
    [("xx = 0", "Did you mean 'x'"), ("x * z", ""), (np.eye(2), "3 columns")],
)
def test_a_bad_constraint_is_named(frame, engine, method, constraint, cause):
    with pytest.raises(ValueError, match=f"r_matrix cannot be read.*{cause}"):
        getattr(smf.retire("y ~ x + z", frame).fit(), method)(constraint)


@pytest.mark.parametrize("is_bare", [False, True])
@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ x | firm"])
def test_no_public_member_ends_in_a_strangers_error(frame, pyplot, formula, is_bare):
    model = smf.retire(formula, frame)
    results = [model.fit(), model.fit_expectiles([0.4, 0.5]), model.fit().bootstrap(5)]
    if "|" not in formula:
        results += [
            model.fit_path(n_alphas=3),
            model.fit_regularized(0.1),
            model.fit_regularized(9, True),
        ]
    called = 0
    for result in results:
        if is_bare:
            result.remove_data()
        for owner in result, result.model:
            for name in (name for name in dir(owner) if name[0] != "_" and name != "remove_data"):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    try:
                        member = getattr(owner, name)
                        if inspect.ismethod(member) and not _needs_arguments(member):
                            member(*[3] * (name == "bootstrap"))
                            called += 1
                    except (ValueError, AttributeError, NotImplementedError) as error:
                        assert str(error).endswith("."), f"{name}: {error!r}"
    assert called > 15


def _needs_arguments(method):
    parameters = inspect.signature(method).parameters.values()
    return any(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters)


@pytest.mark.parametrize("export", ["as_text", "as_html", "as_latex", "as_csv"])
def test_a_summary_keeps_added_text(frame, export):
    fit = smf.retire("y ~ x", frame).fit()
    first, second = fit.summary(), fit.summary2()
    first.add_extra_txt(["Source: a <b>survey"])
    second.add_text("Source: a <b>survey")
    for summary in first, second:
        text = getattr(summary, export)()
        assert "Source: a" in text and ("<b>" in text) == (export in ("as_text", "as_csv"))
        assert "\\label{tab:main}" in summary.as_latex(label="tab:main")


@pytest.mark.parametrize("name", ["# 1", "- a", "+ a", "1. a", "2) a", "    a", "> a", "=="])
def test_a_models_name_stays_text_in_markdown(frame, name):
    parser = pytest.importorskip("markdown_it").MarkdownIt()
    dropped = smf.retire("y ~ x + I(2 * x)", frame, collinear="drop").fit()
    note = (
        retire.table({name: dropped, "b": smf.retire("y ~ x", frame).fit()})
        .as_markdown()
        .splitlines()[-1]
    )
    assert parser.render(note).startswith(f"<p>{name.strip().replace('>', '&gt;')}: Dropped")


def test_errors_are_computed_once_and_cannot_be_spoilt(frame):
    fit = smf.retire("y ~ x", frame.to_dict("list")).fit()
    assert fit.covariance.matrix is fit.covariance.matrix
    before = fit.bse.copy()
    fit._results.normalized_cov_params[:] = 0
    assert fit.bse.equals(before)


@pytest.mark.parametrize("options", [{}, {"use_t": True}, {"cov_type": "jackknife"}])
def test_thousands_of_pairs_are_tested_like_a_few(options):
    data = pd.DataFrame(
        {"g": np.arange(1000) % 50, "y": np.random.default_rng(0).normal(size=1000)}
    )
    fit = smf.retire("y ~ C(g)", data).fit(**{"cov_type": "HC1", **options})
    pairs = fit.t_test_pairwise("C(g)")
    assert_allclose(
        pairs.result_frame.iloc[-5:, :6].astype(float),
        fit.t_test(pairs.contrasts[-5:]).summary_frame(),
    )


@pytest.mark.parametrize(
    ("header", "hint"),
    [
        ("Y,X", "Did you mean '[XY]'"),
        ("y;x", "sep=';'"),
        ("Annual report", "columns are 'Annual report'"),
    ],
)
def test_a_misread_header_is_named(header, hint):
    with pytest.raises(ValueError, match=hint):
        smf.retire(
            "y ~ x", pd.DataFrame([[1.0] * (1 + header.count(","))], columns=header.split(","))
        )
