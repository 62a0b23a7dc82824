"""Bias and coverage with absorbed effects, with and without the half-panel jackknife."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import study
from benchmarks.populations import expectile, flights
from retire import RetireModel

BATCH = 20  # draws per task
UNITS = 500
LAWS = {"normal": stats.norm(), "lognormal": stats.lognorm(0.75, -np.exp(0.75**2 / 2))}
BUSY = 150  # flights, from which an aircraft's own stand in for its population


def simulated(generator, rows, factors, noise, tau, is_balanced, scale=0.5):
    """y = effects + x + (1 + scale x) noise, where x grows with the size of each effect."""
    lengths = np.full(UNITS, rows)
    if not is_balanced:
        lengths = generator.integers(rows // 2, rows + rows // 2 + 1, UNITS)
    unit = np.repeat(np.arange(UNITS), lengths)
    period = np.arange(len(unit)) - (np.cumsum(lengths) - lengths)[unit]
    labels = np.column_stack([unit, period, generator.integers(20, size=len(unit))])[:, :factors]
    effects = np.array([generator.standard_normal(own.max() + 1)[own] for own in labels.T])
    x = generator.chisquare(3, len(unit)) / 3 + 0.3 * np.abs(effects).sum(axis=0)
    y = effects.sum(axis=0) + x + (1 + scale * x) * LAWS[noise].rvs(len(x), random_state=generator)
    return RetireModel(y, x, tau, absorb=labels), 1 + scale * _expectile(noise, tau)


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
            model, truth = simulated(generator, rows, factors, noise, tau, balanced)
        row = {}
        for name, correction in ("plain", False), ("jackknife", "jackknife"):
            fit = model.fit(bias_correction=correction)
            low, high = fit.conf_int()[0]
            row[f"{name} bias"] = fit.params[0] / truth - 1
            row[f"{name} coverage"] = int(low <= truth <= high)
        found.append(row)
    return found


def staggered(effect, batch):
    """300 units of 12 years. Two thirds are treated, from a random year on, and x scales the noise.

    A growing effect has no one value, so the target is its plain fit at tau 0.5 without any noise.
    """
    generator, found = np.random.default_rng([14, batch]), []
    unit, year = np.divmod(np.arange(3600), 12)
    for _ in range(BATCH):
        start = np.where(generator.random(300) < 2 / 3, generator.integers(2, 11, 300), 99)[unit]
        treated, x = year >= start, generator.chisquare(3, 3600) / 3
        gain = treated * (0.4 * (year - start + 1) if effect == "growing" else 1.0)
        signal = generator.normal(size=300)[unit] + np.sin(year) + gain + x
        endog = signal + (1 + x / 2) * generator.normal(size=3600)
        model = partial(RetireModel, exog=np.column_stack([treated, x]), absorb=[unit, year])
        target = model(signal, gamma=np.inf).fit().params[0], 1 + _expectile("normal", 0.9) / 2
        row = {}
        for name, correction in ("plain", False), ("jackknife", "jackknife"):
            fit = model(endog, tau=0.9).fit(bias_correction=correction)
            for term, truth, value, (low, high) in zip(
                "dx", target, fit.params, fit.conf_int(), strict=True
            ):
                row[f"{term}, {name} bias"] = value / truth - 1
                row[f"{term}, {name} coverage"] = int(low <= truth <= high)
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
    study.show(found.groupby(["noise", "balanced", "factors", "rows"]).mean())
    tasks = study.grid(effect=["constant", "growing"], batch=common["batch"])
    study.show(
        study.run("staggered", staggered, tasks, arguments)
        .drop(columns="batch")
        .groupby("effect")
        .mean()
    )
