"""Requests too large to finish are refused by name, here under a cap on memory."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource, warnings
import numpy as np, pandas as pd, statsmodels.formula.api as smf, retire
from sklearn.model_selection import LeaveOneOut
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, resource.getrlimit(resource.RLIMIT_AS)[1]))
warnings.simplefilter("ignore")
wide = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 61))).add_prefix("v")
tall = pd.DataFrame({"y": np.arange(60_000.0), "id": range(60_000), "k": np.arange(60_000) % 300})
long = retire.RetireModel(np.arange(2e6), np.ones(2_000_000))
short = smf.retire("y ~ k", tall[:30_000])
pairs = smf.retire("y ~ C(id % 800)", tall[:3200], gamma=np.inf, sparse=True).fit(cov_type="HC0")
model = smf.retire("v0 ~ v1 + v2", wide)
for call in CALLS:
    try:
        eval(call)
        print("accepted")
    except ValueError as error:
        print(error)
"""
REFUSED = {
    "smf.retire('v0 ~ (.)**5', wide)": "'v0 ~ (.)**5'",
    "smf.retire('v0 ~ v1 - .:.:.:.', wide)": "limit is 100,000",
    "smf.retire('v0 ~ ' + '*'.join(wide.columns[1:]), wide)": "limit is 100,000",
    "smf.retire('v0 ~ ' + ':'.join(f'C({v} > 0)' for v in wide.columns), wide)": "limit is 12",
    "smf.retire('v0 ~ ' + '(' * 3000 + 'v1' + ')' * 3000, wide)": "nested too deeply",
    "smf.retire('y ~ C(id)', tall)": "'C(id)' alone has 59,999 columns",
    "smf.retire('y ~ C(k):C(k // 2)', tall)": "'C(k):C(k // 2)' alone",
    "smf.retire('y ~ bs(k, df=10**9)', tall)": "bs(k, df=10 ** 9)",
    "smf.retire('y ~ C(k)', tall).fit().predict({'k': np.zeros(10**7, int)})": "10,000,000 rows",
    "retire.RetireModel(tall.y, np.broadcast_to(1.0, (60_000, 60_000)))": "copy of exog",
    "model.fit_expectiles(np.linspace(0.01, 0.99, 20_000))": "taus has more values",
    "smf.retire('v0 ~ .', wide).fit_expectiles(np.linspace(0.01, 0.99, 999))": "999 taus",
    "long.fit_expectiles(np.linspace(0.01, 0.99, 300))": "limit is 100 taus",
    "smf.retire('y ~ k | ' + '+'.join(f'I(id % {j})' for j in range(2, 300)), tall)": "absorbs 298",
    "retire.RetireModel(tall.y, tall.k, absorb=[tall.k] * 300)": "absorbs 300 factors",
    "short.fit_cv(30_000)": "limit is 1,000 folds",
    "short.fit_cv('id')": "limit is 1,000 folds",
    "short.fit_cv(LeaveOneOut())": "limit is 1,000 folds",
    "short.fit_cv(LeaveOneOut().split(short.endog))": "limit is 1,000 folds",
    "pairs.t_test_pairwise('C(id % 800)')": "is 800, and the limit is 500",
    "model.fit_path(n_alphas=10**9)": "n_alphas is 1,000,000,000",
    "model.fit_cv(alphas=range(10**9))": "length of alphas",
    "model.fit_regularized(0.1, irw_steps=10**9)": "irw_steps is",
    "model.fit(cov_type='HAC', cov_kwds={'maxlags': 10**9})": "maxlags is",
    "model.fit().bootstrap(10**12)": "n_boot is",
    "retire.table(model.fit(), digits=10**9)": "digits is",
    "retire.datasets.make_sparse_regression(10**6, 10**6)": "d=1,000,000",
    "model.fit_regularized(0.1, maxiter=10**30)": "accepted",
    "model.fit().bootstrap(10, n_jobs=10**9)": "accepted",
    "smf.retire('v0 ~ (v1 + v2 + v3)**1000000', wide)": "accepted",
}


def test_each_limit_under_a_memory_cap(engine, tmp_path, monkeypatch):
    if sys.platform != "linux":
        pytest.skip("only Linux enforces the cap")
    pytest.importorskip("sklearn")
    monkeypatch.setenv("SM_FORMULA_ENGINE", engine)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    script = SCRIPT.replace("CALLS", repr(list(REFUSED)))
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    for line, expected in zip(run.stdout.splitlines(), REFUSED.values(), strict=True):
        assert expected in line
