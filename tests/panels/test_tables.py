"""Tables of panel fits have one row for each thing, however the fits spell it."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import retire


def _fits(data, *formulas):
    return [smf.retire(formula, data, gamma=np.inf).fit() for formula in formulas]


def test_spellings_of_a_term_or_an_effect_share_a_row(panel):
    fits = _fits(
        panel, "y ~ x:z | firm + region^year", "y ~ z:x | firm + year^region", "y ~ x:z + C(firm)"
    )
    frame = retire.table(fits, drop=["C(firm)", "Intercept"]).to_frame()
    assert list(frame.index) == ["x:z", "firm effects", "region^year effects", "n", "tau", "gamma"]
    assert frame.iloc[0, 0] == frame.iloc[0, 1]
    assert frame.iloc[1:3].to_numpy().tolist() == [["40", "40", "yes"], ["24", "24", "no"]]


def test_the_footer_can_be_relabelled_and_cut_and_the_note_names_the_clusters(panel):
    table = retire.table(
        _fits(panel, "y ~ x | firm + year"), labels={"firm": "Firm FE", "n": "Rows"}, drop=["gamma"]
    )
    assert list(table.to_frame().index) == ["x", "Firm FE", "year effects", "Rows", "tau"]
    assert "Covariance: cluster by firm." in table.notes[0]


def test_a_process_may_stand_in_a_list(panel):
    process = smf.retire("y ~ x", panel).fit_expectiles([0.3, 0.7])
    assert retire.table([smf.ols("y ~ x", panel).fit(), process]).header[1:] == [
        "OLS",
        "tau = 0.3",
        "tau = 0.7",
    ]


@pytest.mark.filterwarnings("ignore:::pyfixest")
def test_pyfixest_fits_stand_beside_ours(panel):
    theirs = pytest.importorskip("pyfixest").feols("y ~ x | firm + year", panel, {"CRV1": "firm"})
    frame = retire.table([theirs, *_fits(panel, "y ~ x | firm + year")]).to_frame()
    same = frame.loc[["x", "firm effects", "year effects", "n"]]
    assert same.iloc[:, 0].tolist() == same.iloc[:, 1].tolist()


def test_maketables_shows_the_effects(panel):
    frame = (
        pytest.importorskip("maketables")
        .ETable(_fits(panel, "y ~ x | firm", "y ~ x | firm + year"))
        .df
    )
    assert frame.loc["fe"].to_numpy().tolist() == [["x", "x"], ["-", "x"]]
