"""Coverage of simultaneous bands, and the error of quantiles and expected shortfall."""

from functools import cache

import numpy as np
from scipy import stats

from benchmarks import study
from benchmarks.populations import expectile, population
from retire import RetireModel

TAUS = np.arange(1, 10) / 10
BATCH = 50  # draws per task
LAWS = {"normal": stats.norm(), "t(5)": stats.t(5)}
PLACES = np.array([0.2, 1, 1.8])  # values of x


def _location_scale(generator, n, law):
    x = generator.uniform(0, 2, n)
    return 0.1 * x + (1 + x / 2) * law.rvs(n, random_state=generator), np.column_stack([x**0, x])


@cache
def _truth(source):
    if source not in LAWS:
        return np.array([population(source, tau).truth for tau in TAUS])
    levels = np.array([expectile(LAWS[source], tau) for tau in TAUS])
    return np.column_stack([levels, 0.1 + levels / 2])


def bands(source, batch):
    generator, truth, rows = np.random.default_rng([6, batch]), _truth(source), []
    for _ in range(BATCH):
        if source in LAWS:
            sample = _location_scale(generator, 2000, LAWS[source])
        else:
            sample = population(source, 0.5).sample(2000, generator)
        process, row = RetireModel(*sample).fit_expectiles(TAUS), {}
        for name in "pointwise", "simultaneous":
            band = process.conf_int(simultaneous=name == "simultaneous").to_numpy()
            low, high = band.T.reshape(2, *truth.shape)
            row[name] = ((low <= truth) & (truth <= high)).all(axis=0)[1:].mean()
        rows.append(row)
    return rows


def tails(level, seed):
    law, exog = LAWS["t(5)"], np.column_stack([PLACES**0, PLACES])
    fit = RetireModel(*_location_scale(np.random.default_rng([7, seed]), 200_000, law))
    fit, edge = fit.fit_at_quantile(level), law.ppf(level)
    beyond = law.expect(conditional=True, **{"ub" if level < 0.5 else "lb": edge})
    found = {"quantile": (fit.predict, edge), "shortfall": (fit.expected_shortfall, beyond)}
    return [
        {
            name: np.abs(predict(exog) / (0.1 * PLACES + (1 + PLACES / 2) * value) - 1).max()
            for name, (predict, value) in found.items()
        }
    ]


def report(arguments):
    batches = range(1 if arguments.quick else 20)
    tasks = study.grid(source=[*LAWS, "doctor visits"], batch=batches)
    study.show(
        study.run("bands", bands, tasks, arguments).drop(columns="batch").groupby("source").mean()
    )
    draws = study.run("tails", tails, study.grid(level=[0.025, 0.95], seed=batches), arguments)
    study.show(draws.drop(columns="seed").groupby("level").agg(["mean", "max"]))
