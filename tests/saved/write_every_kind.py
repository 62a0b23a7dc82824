"""Writes a file with every kind of result, and all that each then reported. Never rewrite one.

Usage: python tests/saved/write_every_kind.py NAME.pickle, under the release whose format it is to
keep, with the oldest dependencies.
"""

import copy
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

NAMES = """params bse pvalues df_by_term gamma gammas converged nobs df_resid n_groups cov_type
    clipping_bias n_outliers outliers share_below prsquared uncorrected_params quantile_level
    fixed_effects resid alpha alphas group_norms step_params draws mean se_mean conf_int cov_params
    coef_ intercept_ gamma_ alpha_ outliers_ information_criterion understated_terms"""


def _plain(value):
    if isinstance(value, dict):
        return [item for each in value.values() for item in _plain(each)]
    return np.ravel(np.asarray(value)).tolist()


def report(result, new):
    """What a result says, as flat lists."""
    found = {}
    for name in NAMES.split():
        value = getattr(result, name, None)
        if value is not None and not hasattr(value, "dask"):
            found[name] = _plain(value() if callable(value) else value)
    if hasattr(result, "predict"):
        found["predict"] = _plain(result.predict(new))
    if getattr(result, "quantile_level", None):
        found["expected_shortfall"] = _plain(result.expected_shortfall(new))
    return found


def _results():
    import dask.dataframe as dd
    from scipy import sparse

    from retire import RetireModel
    from retire.sklearn import RetireRegressor, RetireRegressorCV

    generator, n = np.random.default_rng(0), 72
    data = pd.DataFrame({"firm": np.arange(n) // 6, "year": 2000 + np.arange(n) % 6})
    data = data.assign(x=generator.normal(size=n), w=generator.uniform(1, 2, n), g=list("abc") * 24)
    data["y"] = data.x + data.firm / 5 + generator.normal(size=n) + 500 * (data.index == 9)
    new, formula, exog = data[10:13], RetireModel.from_formula, data[["x", "w"]].to_numpy()
    panel = formula("y ~ x | firm + year", data, tau=0.7, weights="w")
    thin = formula("y ~ x + g + C(firm // 4)", data, tau=0.7, sparse=True)
    plain, parts = formula("y ~ x + g", data, tau=0.7), dd.from_pandas(data, npartitions=3)
    tuned = thin.fit_cv(3, alphas=[1, 0.1, 0.01], penalty_groups="terms")
    on_frames = {
        "absorbed": panel.fit(bias_correction=False),
        "corrected": panel.fit(bias_correction="jackknife", time="year"),
        "crossed": formula("y ~ x | g^I(firm // 6)", data).fit(cov_type="HC1"),
        "absorbed process": panel.fit_expectiles([0.3, 0.7], bias_correction="jackknife"),
        "absorbed bootstrap": panel.fit(bias_correction=False).bootstrap(5),
        "sparse": thin.fit(),
        "grouped": thin.fit_regularized(0.05, penalty_groups="terms"),
        "grouped path": thin.fit_path(n_alphas=3, penalty_groups="terms"),
        "grouped refit": thin.fit_regularized(0.05, True, penalty_groups="terms"),
        "grouped cv": tuned,
        "curve": tuned.cv,
        "quantile level": plain.fit_at_quantile(0.75),
        "jackknife": plain.fit(cov_type="jackknife"),
        "cluster jackknife": plain.fit(cov_type="jackknife", cov_kwds={"groups": "firm"}),
        "two-way": plain.fit(cov_type="cluster", cov_kwds={"groups": ["firm", "year"]}),
        "prediction": plain.fit(cov_type="jackknife").get_prediction(new),
        "collinear": formula("y ~ x + I(2 * x)", data, collinear="drop").fit(),
        "Dask": formula("y ~ center(x) + g", parts, tau=0.7).fit(),
        "Dask process": formula("y ~ x", parts).fit_expectiles([0.3, 0.7], cov_type="HC3"),
    }
    on_arrays = {
        "sparse array": RetireModel(data.y.to_numpy(), sparse.csr_matrix(exog)).fit(),
        "regressor": RetireRegressor(0.7, alpha=0.05).fit(exog, data.y),
        "regressor cv": RetireRegressorCV(0.7, alphas=[1, 0.1, 0], cv=3).fit(exog, data.y),
    }
    for results, rows in (on_frames, new.to_dict("list")), (on_arrays, exog[:3].tolist()):
        for name, result in results.items():
            yield name, result, rows
            if hasattr(result, "remove_data") and "Dask" not in name:
                bare = copy.copy(result)
                bare.remove_data()
                yield f"{name}, without data", bare, rows


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    saved = {}
    for name, result, rows in _results():
        content = pickle.dumps(result, protocol=4)
        saved[name] = content, rows, report(pickle.loads(content), rows)
    with Path(__file__).with_name(sys.argv[1]).open("xb") as file:
        pickle.dump(saved, file, protocol=4)
