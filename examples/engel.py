"""How household income moves the upper tail of food spending, in Engel's data of 1857."""

import statsmodels.api as sm
import statsmodels.formula.api as smf

import retire  # noqa: F401  (the import adds smf.retire)

data = sm.datasets.engel.load_pandas().data
print(smf.retire("foodexp ~ income", data, tau=0.9).fit().summary())
