"""Writes the file that later releases must load: once per format, on the oldest dependencies."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from retire import RetireModel
from retire.storage.files import FORMAT_VERSION

generator, n = np.random.default_rng(0), 40
data = pd.DataFrame({"x": generator.normal(size=n), "z": generator.uniform(1, 2, n)})
data = data.assign(g=list("ab") * 20, firm=np.arange(n) % 8, y=data.x + generator.normal(size=n))
data.loc[0, "y"] = np.nan
new = {"x": [0.5, -1.0], "z": [1.2, 1.9], "g": ["b", "a"]}

model = smf.retire("y ~ center(x) + np.log(z) + g", data, tau=0.7, weights="z")
fit = model.fit(cov_type="cluster", cov_kwds={"groups": "firm"})
bare = copy.copy(fit)
bare.remove_data()
results = [
    fit,
    bare,
    model.fit_regularized(0.05),
    model.fit_regularized(0.05, refit=True),
    model.fit_cv(3, alphas=[1, 0.1, 0]),
    model.fit_path(n_alphas=3),
    model.fit_expectiles([0.3, 0.6]),
    smf.retire("y ~ . - firm", data).fit(),
    RetireModel(data.y, data[["x", "z"]], missing="drop").fit(),
]
bootstrap = fit.bootstrap(10)
saved = {
    "new": new,
    "results": [
        (r, np.asarray(r.params).tolist(), np.asarray(r.predict(new)).tolist()) for r in results
    ],
    "bse": fit.bse.tolist(),
    "bootstrap": bootstrap,
    "bootstrap_bse": bootstrap.bse.tolist(),
    "prediction": fit.get_prediction(new),
}
with Path(__file__).with_name(f"format-{FORMAT_VERSION}.pickle").open("xb") as file:
    pickle.dump(saved, file, protocol=4)
