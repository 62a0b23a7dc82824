import copy
import inspect
import io
import os
import pickle
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from saved.write_every_kind import report

import retire
from retire.storage import constants
from retire.storage import format2 as storage
from retire.storage.format1 import bytecode

SAVED = sorted(Path(__file__).parents[1].glob("saved/format-*.pickle"))
EVERY_KIND = {
    f"{path.stem}: {name}": entry
    for path in sorted(Path(__file__).parents[1].glob("saved/every-kind-*.pickle"))
    for name, entry in pickle.loads(path.read_bytes()).items()
}
FITS = {
    "fit": lambda model: model.fit(cov_type="cluster", cov_kwds={"groups": "firm"}),
    "regularized": lambda model: model.fit_regularized(0.02),
    "refit": lambda model: model.fit_regularized(0.02, refit=True),
    "cv": lambda model: model.fit_cv(3, alphas=[1, 0.05, 0]),
    "path": lambda model: model.fit_path(n_alphas=4),
    "process": lambda model: model.fit_expectiles([0.2, 0.7]),
}
every_result = pytest.mark.parametrize("kind", FITS)

pytestmark = pytest.mark.filterwarnings("ignore::retire.FewClustersWarning")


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


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
@pytest.mark.parametrize("way", ["retire.load", "pickle.load", "saved again"])
def test_every_released_format_still_loads(path, way):
    """Never rewrite these files. For a new format, add one with tests/saved/write.py."""
    if "formulaic" in path.stem:
        pytest.importorskip("formulaic")
    saved = retire.load(path) if way == "retire.load" else pickle.loads(path.read_bytes())
    if way == "saved again":
        saved = pickle.loads(pickle.dumps(saved))
    assert len(saved["results"]) >= 9
    for result, params, predicted in saved["results"]:
        assert_array_equal(np.asarray(result.params), params)
        assert_allclose(result.predict(saved["new"]), predicted, 1e-12)
        assert "tau" in _text(result).lower()
        assert result.model.gamma == ("resistant" if "format-1" in path.stem else "auto")
    fit = saved["results"][0][0]
    assert (fit.clipping_bias, list(fit.outliers)) == (0, [])
    assert_allclose(fit.bse, saved["bse"], 1e-12)
    assert_allclose(fit.get_robustcov_results("cluster", groups="firm").bse, saved["bse"], 1e-9)
    assert_allclose(fit.model.fit().params, fit.params, 1e-7)
    assert_allclose(saved["bootstrap"].bse, saved["bootstrap_bse"], 1e-12)
    assert_allclose(
        saved["prediction"].summary_frame(), fit.get_prediction(saved["new"]).summary_frame()
    )
    if "scripted" in saved:
        scripted, python, predicted = saved["scripted"]
        assert "halve" in _text(scripted)
        if python == sys.version_info[:2]:
            assert_allclose(scripted.predict(saved["new"]), predicted, 1e-12)
        else:
            with pytest.raises(ValueError, match="halve.*saved as bytecode"):
                scripted.predict(saved["new"])


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("name", EVERY_KIND)
def test_every_kind_of_released_result_loads_whole(name):
    content, new, expected = EVERY_KIND[name]
    if "regressor" in name:
        pytest.importorskip("sklearn")
    loaded = pickle.loads(content)
    for result in loaded, pickle.loads(pickle.dumps(loaded)):
        found = report(result, new)
        for key, values in expected.items():
            is_text = any(isinstance(value, str) for value in values)
            assert found[key] == (
                values if is_text else pytest.approx(values, 1e-7, nan_ok=True)
            ), key
        assert not hasattr(result, "summary") or "tau" in _text(result).lower()


@pytest.mark.parametrize("name", ["absorbed", "corrected", "two-way"])
def test_a_released_result_keeps_its_own_correction_in_new_work(name):
    fit = pickle.loads(EVERY_KIND[f"every-kind-2: {name}"][0])
    groups = ["firm", "year"] if name == "two-way" else "firm"
    again = fit.get_robustcov_results("cluster", groups=groups)
    assert_allclose([again.params, again.bse], [fit.params, fit.bse], 1e-6)


class _Names(pickle.Unpickler):
    def __init__(self, content):
        super().__init__(io.BytesIO(content))
        self.names = set()
        self.load()

    def find_class(self, module, name):
        self.names.add(f"{module}.{name}")
        return super().find_class(module, name)


def test_a_file_names_one_function_and_numpys_arrays(frame, engine):
    model = _model(frame.convert_dtypes().set_axis(pd.date_range("2020", periods=120, tz="UTC")))
    fit = model.fit(cov_type="jackknife")
    results = [
        fit,
        fit.bootstrap(3),
        fit.get_prediction(),
        *(make(model) for make in FITS.values()),
    ]
    names = {
        name.replace("numpy.core", "numpy._core") for name in _Names(pickle.dumps(results, 4)).names
    }
    assert names - {"numpy._core.multiarray.scalar"} == {
        "retire.storage.restore",
        "numpy.dtype",
        "numpy.ndarray",
        "numpy._core.multiarray._reconstruct",
    }


def test_results_that_share_data_save_it_once(frame):
    model = smf.retire("y ~ x + g", frame.loc[np.arange(12_000) % 120])
    one = len(pickle.dumps(model.fit_regularized(0.1)))
    many = [model.fit_regularized(0.1), model.fit_path(n_alphas=5), model.fit_regularized(0.2)]
    assert len(pickle.dumps(many)) < 1.05 * one


def _columns():
    days = pd.date_range("2020", periods=6)
    return {
        "text": pd.Series(["a", None, "b"] * 2),
        "string": pd.array(["a", None, "b"] * 2, "string"),
        "Int8": pd.array([1, None, 3] * 2, "Int8"),
        "Int64": pd.array([2**62 + 1, None, 3] * 2, "Int64"),
        "boolean": pd.array([True, None, False] * 2, "boolean"),
        "float32": np.arange(6, dtype="float32"),
        "ordered": pd.Categorical(list("bab") * 2, list("bca"), True),
        "bins": pd.cut(np.arange(6), 2),
        "days": days,
        "zoned": days.tz_localize("Europe/Oslo"),
        "periods": days.to_period("D"),
        "spans": days - days[0],
        "intervals": pd.interval_range(0, 6),
        "objects": pd.Series([days[0], (1, 2), "a", 2.5, None, days[0].date()], dtype=object),
    }


@pytest.mark.parametrize("name", _columns())
def test_columns_and_indexes_of_every_type_come_back(name):
    data = pd.DataFrame({"y": [1.0, 3, 2, 5, 4, 9], "x": range(6), "other": _columns()[name]})
    for frame in (
        data,
        data.set_index("other", drop=False),
        data.set_index(["x", "other"], drop=False),
    ):
        fit = smf.retire("y ~ x", frame).fit()
        loaded = pickle.loads(pickle.dumps(fit))
        pd.testing.assert_frame_equal(loaded.model.data.frame, frame)
        pd.testing.assert_series_equal(loaded.resid, fit.resid)


def test_a_file_written_with_pyarrow_loads_without_it(frame, tmp_path):
    pytest.importorskip("pyarrow")
    data = (
        frame.convert_dtypes(dtype_backend="pyarrow").assign(text=frame.g).set_index(frame.g + "!")
    )
    fit = smf.retire("y ~ x + g + b", data).fit()
    fit.save(tmp_path / "fit")
    script = (
        "import sys; sys.modules['pyarrow'] = None; import retire; fit = retire.load('fit')\n"
        "print(fit.predict(fit.model.data.frame).sum(), fit.bootstrap(3, 'text').n_groups)"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert_allclose(
        np.array(run.stdout.split(), float), [fit.fittedvalues.sum(), 3], err_msg=run.stderr
    )


def test_bytecode_of_another_python_is_never_loaded(frame, monkeypatch):
    fit = _model(frame).fit()
    with monkeypatch.context() as patch:
        patch.setattr(constants, "PYTHON", "cpython 3.0")
        content = pickle.dumps(fit)
    loaded = pickle.loads(pickle.dumps(pickle.loads(content)))
    assert _text(loaded) == _text(fit)
    assert_allclose(loaded.predict(fit.model.exog, transform=False), fit.fittedvalues)
    with pytest.raises(ValueError, match=r"halve.*bytecode.*cpython 3\.0"):
        loaded.predict(frame)


def test_format_1s_check_of_bytecode_accepts_this_pythons():
    functions = [each for module in (copy, pickle, subprocess) for each in vars(module).values()]
    codes = [each.__code__.co_code for each in functions if inspect.isfunction(each)]
    assert len(codes) > 20
    assert all(map(bytecode.is_native, codes))
    assert not any(bytecode.is_native(code[:-2] + bytes(2)) for code in codes)


def test_a_newer_format_is_refused_before_anything_else_is_read(frame, monkeypatch):
    fit = smf.retire("y ~ x", frame).fit()
    fit.note = Fraction(1, 3)
    assert pickle.loads(pickle.dumps(fit)).note == fit.note
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 3)
        content = pickle.dumps(fit).replace(b"fractions", b"not_there")
    with pytest.raises(ValueError, match="format 3.*Upgrade retire"):
        retire.load(io.BytesIO(content))


def test_a_failed_save_leaves_the_old_file(frame, tmp_path, monkeypatch):
    fit, path = smf.retire("y ~ x", frame).fit(), tmp_path / "fit"
    path.write_text("old")
    path.chmod(0o600)
    mode = path.stat().st_mode

    def fail(descriptor):
        raise OSError("The disk is full")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk is full"):
        patch.setattr(os, "fsync", fail)
        fit.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    fit.save(path)
    assert retire.load(path).params.equals(fit.params)
    assert (list(tmp_path.iterdir()), path.stat().st_mode) == ([path], mode)
