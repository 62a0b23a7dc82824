"""Bias and coverage with absorbed effects, with and without the half-panel jackknife."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import study
from benchmarks.harness import print_table
from benchmarks.populations import expectile, flights
from retire import RetireModel

BATCH = 20  # draws per task
UNITS = 500
LAWS = {"normal": stats.norm(), "lognormal": stats.lognorm(0.75, -np.exp(0.75**2 / 2))}
BUSY = 150  # flights, from which an aircraft's own stand in for its population


def _simulated(generator, rows, factors, noise, tau, is_balanced):
    """y = effects + x + (1 + x / 2) noise, where x grows with the size of each effect."""
    lengths = np.full(UNITS, rows)
    if not is_balanced:
        lengths = generator.integers(rows // 2, rows + rows // 2 + 1, UNITS)
    unit = np.repeat(np.arange(UNITS), lengths)
    period = np.arange(len(unit)) - (np.cumsum(lengths) - lengths)[unit]
    labels = np.column_stack([unit, period, generator.integers(20, size=len(unit))])[:, :factors]
    effects = np.array([generator.standard_normal(own.max() + 1)[own] for own in labels.T])
    x = generator.chisquare(3, len(unit)) / 3 + 0.3 * np.abs(effects).sum(axis=0)
    y = effects.sum(axis=0) + x + (1 + x / 2) * LAWS[noise].rvs(len(x), random_state=generator)
    return RetireModel(y, x, tau, absorb=labels), 1 + _expectile(noise, tau) / 2


@cache
def _expectile(noise, tau):
    return expectile(LAWS[noise], tau)


@cache
def _aircraft(tau):
    """Their flights, and the plain expectile's slope on the hour with each aircraft alike."""
    data = flights()[["arr_delay", "hour", "tailnum"]].dropna().sort_values("tailnum")
    counts = data.groupby("tailnum").hour.transform("size")
    data, counts = data[counts >= BUSY], counts[counts >= BUSY]
    model = RetireModel(
        data.arr_delay, data.hour, tau, np.inf, weights=1 / counts, absorb=data.tailnum
    )
    sizes = np.bincount(pd.factorize(data.tailnum)[0])
    return model.endog, model.exog, sizes, model.fit(bias_correction=False).params.item()


def _real(generator, rows, tau):
    endog, exog, sizes, truth = _aircraft(tau)
    chosen = generator.integers(len(sizes), size=UNITS).repeat(rows)
    at = (np.cumsum(sizes) - sizes)[chosen] + generator.integers(sizes[chosen])
    return RetireModel(endog[at], exog[at], tau, absorb=np.arange(UNITS).repeat(rows)), truth


def draws(noise, rows, factors, tau, balanced, batch):
    generator, found = np.random.default_rng([5, rows, factors, batch]), []
    for _ in range(BATCH):
        if noise == "flights":
            model, truth = _real(generator, rows, tau)
        else:
            model, truth = _simulated(generator, rows, factors, noise, tau, balanced)
        row = {}
        for name, correction in ("plain", False), ("jackknife", "jackknife"):
            fit = model.fit(bias_correction=correction)
            low, high = fit.conf_int()[0]
            row[f"{name} bias"] = fit.params[0] / truth - 1
            row[f"{name} coverage"] = int(low <= truth <= high)
        found.append(row)
    return found


def report(arguments):
    common = {"batch": range(1 if arguments.quick else 25), "tau": [0.9], "balanced": [True]}
    tasks = study.grid(noise=list(LAWS), rows=[4, 10], factors=[1, 2], **common)
    tasks += study.grid(noise=["flights"], rows=[4, 10, 30], factors=[1], **common)
    tasks += study.grid(noise=["normal"], rows=[30], factors=[1], **common)
    tasks += study.grid(noise=["normal"], rows=[10], factors=[3], **common)
    tasks += study.grid(
        noise=["normal"], rows=[10], factors=[1, 2], **common | {"balanced": [False]}
    )
    found = study.run("panels", draws, tasks, arguments).drop(columns=["batch", "tau"])
    means = found.groupby(["noise", "balanced", "factors", "rows"]).mean()
    table = means.map("{:.3f}".format).reset_index()
    print_table(list(table.columns), table.to_numpy().tolist())
