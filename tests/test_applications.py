"""The paper's two applications. Figures are from its tables or an independent implementation."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import reference
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

EXAMPLES = Path(__file__).parents[1] / "examples"
LEVELS = [0.1, 0.5, 0.9]
# term: the paper's three coefficients, then the three standard errors
JTPA = {
    "enrolled": [1685.34, 2637.57, 2714.57, 154.954, 305.184, 515.886],
    "male": [1706.87, 5005.12, 10310.62, 152.552, 310.400, 543.798],
    "hsged": [1477.19, 3656.13, 5718.62, 152.272, 323.258, 565.202],
    "black": [-580.04, -1567.03, -2459.81, 166.207, 349.067, 604.941],
    "hispanic": [-130.72, -669.76, -1495.33, 218.960, 465.131, 787.656],
    "married": [1268.30, 3343.63, 4518.43, 195.888, 388.874, 650.709],
    "wkless13": [-3677.98, -6879.14, -8206.16, 159.502, 321.156, 552.494],
}
INDIA = {
    "cage": [0.659, 0.690, 0.735],
    "breastfeeding": [0.434, 0.394, 0.371],
    "cage:breastfeeding": [-0.010, -0.008, -0.008],
    "csex:mage": [-0.040, -0.033, -0.040],
    "medu:munemployed": [-0.009, -0.033, -0.050],
    "electricity[T.yes]": [0, 0.470, 0],
    "television[T.yes]": [0, 0.260, 0],
    "motorcycle[T.yes]": [0, 0, 0],
}


@pytest.mark.parametrize("method", reference.METHODS)
@pytest.mark.parametrize("level", range(3))
def test_jtpa(jtpa, method, level):
    fit = smf.retire("earnings ~ " + " + ".join(JTPA), jtpa, tau=LEVELS[level]).fit(method)
    expected = np.array(list(JTPA.values()))
    assert jtpa.shape == (11_204, 24)
    assert_allclose(fit.params[list(JTPA)], expected[:, level], 0, 0.05)
    assert_allclose(fit.bse[list(JTPA)], expected[:, 3 + level], 1e-4)
    assert fit.gamma == pytest.approx([75793.11, 208207.16, 45628.78][level], 1e-4)


def test_india(india):
    example = runpy.run_path(EXAMPLES / "malnutrition.py")
    models = [smf.retire(example["FORMULA"], example["load"](), tau=tau) for tau in LEVELS]
    fits = [model.fit_regularized(0.035, standardize=False) for model in models]
    assert (india.shape, models[0].exog.shape) == ((37_623, 21), (37_623, 75))
    assert all(fit.converged and reference.penalized_kkt(fit, False) < 1e-6 for fit in fits)
    assert len(set().union(*(fit.active for fit in fits)) - {"Intercept"}) == 38
    found = np.transpose([fit.params[list(INDIA)] for fit in fits])
    assert_allclose(found, list(INDIA.values()), 0, 5e-4)


def test_the_jtpa_example(jtpa, pyplot, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["jtpa.py", str(tmp_path)])
    runpy.run_path(EXAMPLES / "jtpa.py", run_name="__main__")
    assert capsys.readouterr().out.count("Robust Expectile Regression Results") == 3
    assert "enrolled in services & 1685.34" in (tmp_path / "table.tex").read_text()
    assert (tmp_path / "coefficients.png").exists()


def test_the_demo(capsys):
    runpy.run_path(EXAMPLES / "engel.py")
    assert "Converged: True" in " ".join(capsys.readouterr().out.split())
