import copy
import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import retire
from retire.storage import files as storage

FITS = {
    "fit": lambda model: model.fit(cov_type="cluster", cov_kwds={"groups": "firm"}),
    "regularized": lambda model: model.fit_regularized(0.02),
    "refit": lambda model: model.fit_regularized(0.02, refit=True),
    "cv": lambda model: model.fit_cv(3, alphas=[1, 0.05, 0]),
    "path": lambda model: model.fit_path(n_alphas=4),
    "process": lambda model: model.fit_expectiles([0.2, 0.7]),
}
every_result = pytest.mark.parametrize("kind", FITS)


def _model(frame):
    def halve(values):
        return values / 2

    formula = "y ~ center(x) + np.log(z) + halve(firm) + C(g) + bs(w, df=3) + b"
    return smf.retire(formula, frame, weights="w", drop_cols=["C(g)[T.c]"], tau=0.7)


def _text(result):
    return result.summary().as_text()


@every_result
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))]
)
def test_copies_are_whole(frame, kind, clone):
    result, new = FITS[kind](_model(frame)), frame[:9].copy()
    expected = result.predict(new)
    frame["x"] += 100  # must not move center(x)
    twin = clone(result)
    assert type(twin) is type(result)
    assert twin.predict(new).equals(expected)
    assert twin.predict().equals(result.predict())
    assert _text(twin) == _text(result)
    assert twin.model.fit().params.equals(result.model.fit().params)


@every_result
def test_remove_data_leaves_no_rows_and_spares_the_shared_model(frame, kind):
    big = frame.loc[np.arange(12_000) % 120].reset_index(drop=True)
    model = _model(big)
    result, file = FITS[kind](model), io.BytesIO()
    result.save(file, remove_data=True)
    assert len(file.getvalue()) < len(big)
    assert len(result.predict()) == len(big)
    expected, text = result.predict(frame), _text(result)
    result.remove_data()
    result.remove_data()
    for bare in result, retire.load(io.BytesIO(file.getvalue())):
        assert bare.predict(frame).equals(expected)
        assert _text(bare) == text
        with pytest.raises(ValueError, match="remove_data"):
            bare.predict()
    assert model.fit().converged


def test_loaded_results_predict_the_same_in_a_new_process(frame, tmp_path):
    frame.to_pickle(tmp_path / "frame")
    results = {kind: fit(_model(frame)) for kind, fit in FITS.items()}
    for kind, result in results.items():
        result.save(tmp_path / kind)
    script = (
        f"import pickle\nfor kind in {list(FITS)}:\n"
        "    load = lambda name: pickle.load(open(name, 'rb'))\n"
        "    load(kind).predict(load('frame')).to_pickle(kind + '.out')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for kind, result in results.items():
        assert_array_equal(sm.load(tmp_path / f"{kind}.out"), result.predict(frame))


def test_the_smaller_results_and_array_models_round_trip(frame, tmp_path):
    fit = retire.RetireModel(frame.y.to_numpy(), frame[["x", "z"]].to_numpy()).fit()
    for result in fit.bootstrap(20), fit.get_prediction(), fit:
        result.save(tmp_path / "saved")
        assert_array_equal(type(result).load(tmp_path / "saved").conf_int(), result.conf_int())


def test_a_newer_format_and_a_damaged_file_are_refused(frame, monkeypatch):
    fit = smf.retire("y ~ x", frame).fit()
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 99)
        saved = pickle.dumps(fit)
    with pytest.raises(ValueError, match="format 99.*Upgrade retire"):
        pickle.loads(saved)
    with pytest.raises(ValueError, match="damaged"):
        retire.load(io.BytesIO(pickle.dumps(fit)[:300]))


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[1].glob("saved/*.pickle")), ids=str)
def test_every_released_format_still_loads(path):
    """Never rewrite these files. For a new format, add one with tests/saved/write.py."""
    saved = retire.load(path)
    assert len(saved["results"]) >= 9
    for result, params, predicted in saved["results"]:
        assert_array_equal(np.asarray(result.params), params)
        assert_allclose(result.predict(saved["new"]), predicted, 1e-12)
        assert "tau" in _text(result).lower()
    fit = saved["results"][0][0]
    assert fit.model.gamma == ("resistant" if path.stem == "format-1" else "auto")
    assert (fit.clipping_bias, list(fit.outliers)) == (0, [])
    assert_allclose(fit.bse, saved["bse"], 1e-12)
    assert_allclose(fit.get_robustcov_results("cluster", groups="firm").bse, saved["bse"], 1e-9)
    assert_allclose(fit.model.fit().params, fit.params, 1e-7)
    assert_allclose(saved["bootstrap"].bse, saved["bootstrap_bse"], 1e-12)
    assert_allclose(
        saved["prediction"].summary_frame(), fit.get_prediction(saved["new"]).summary_frame()
    )
