"""Writes a file that later releases must load. Never rewrite one.

Usage: python tests/saved/write.py NAME.pickle, under the release whose format it is to keep. Use
the oldest dependencies, so that every supported version can read it.
"""

import copy
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from retire import RetireModel

generator, n = np.random.default_rng(0), 40
data = pd.DataFrame({"x": generator.normal(size=n), "z": generator.uniform(1, 2, n)})
data = data.assign(g=list("ab") * 20, firm=np.arange(n) % 8, y=data.x + generator.normal(size=n))
data.loc[0, "y"] = np.nan
new = {"x": [0.5, -1.0], "z": [1.2, 1.9], "g": ["b", "a"], "firm": [3, 0], "net pay": [1.0, 2.0]}
power = 2


def halve(values):
    return values / 2


def without_data(result):
    bare = copy.copy(result)
    bare.remove_data()
    return bare


model = smf.retire("y ~ center(x) + np.log(z) + g", data, tau=0.7, weights="z")
fit = model.fit(cov_type="cluster", cov_kwds={"groups": "firm"})
rich = "y ~ C(firm // 2, Sum) + g:standardize(x) + bs(z, df=3) + I(center(x) ** power) + I(x > 0)"
results = [
    fit,
    model.fit_regularized(0.05),
    model.fit_regularized(0.05, refit=True),
    model.fit_cv(3, alphas=[1, 0.1, 0]),
    model.fit_path(n_alphas=3),
    model.fit_expectiles([0.3, 0.6], cov_type="HAC", cov_kwds={"maxlags": 2}),
    smf.retire("y ~ . - firm", data.assign(**{"net pay": data.z**2}), drop_cols=["z"]).fit(),
    smf.retire(rich, data).fit(),
    RetireModel(data.y, data[["x", "z"]], missing="drop").fit(),
]
results += list(map(without_data, results))
bootstrap, scripted = fit.bootstrap(10), smf.retire("y ~ halve(x)", data).fit()
saved = {
    "new": new,
    "results": [
        (r, np.asarray(r.params).tolist(), np.asarray(r.predict(new)).tolist()) for r in results
    ],
    "bse": fit.bse.tolist(),
    "bootstrap": bootstrap,
    "bootstrap_bse": bootstrap.bse.tolist(),
    "prediction": fit.get_prediction(new),
    "scripted": (scripted, sys.version_info[:2], scripted.predict(new).tolist()),
}
with Path(__file__).with_name(sys.argv[1]).open("xb") as file:
    pickle.dump(saved, file, protocol=4)
