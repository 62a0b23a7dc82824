"""The conditional distribution on real data, gross values, backtests, and its cost.

Usage: python -m benchmarks.distribution [--quick] [--only PART]
"""

import time
import warnings

import arch.data.sp500
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import retire
from benchmarks import smooths, study
from benchmarks.harness import Contender, Unavailable, print_table, race
from benchmarks.peers import smooths as peers
from benchmarks.populations import flights

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
# As in `smooths.SETS`, each with at least 200 training rows. The last four played no part in
# tuning.
SETS = {
    **{name: smooths.SETS[name] for name in ("GAGurine", "Boston", "CPS1988")},
    "txhousing": ("ggplot2", "sales", "listings"),
    **{name: smooths.SETS[name] for name in ("Wage", "Auto", "diamonds", "ames")},
}


def coverage(name, seed):
    train, test = smooths.split(name, seed, SETS)
    dist, row = smooths.additive(train).fit_distribution(), {"n": len(train)}
    fifths = pd.qcut(pd.concat([train.a, test.a]).rank(method="first"), 5, labels=False)[test.index]
    for level in 0.9, 0.95:
        ends = dist.interval(level, test)
        covered = test.y.between(ends.lower, ends.upper)
        row[f"{level:.0%}"] = covered.mean()
        row |= {f"{level:.0%} in {k}": share for k, share in covered.groupby(fifths).mean().items()}
    return [row | {"flagged": int(dist.calibration.is_off.any())}]


def intervals(arguments):
    tasks = study.grid(name=list(SETS)[: 4 if arguments.quick else 8], seed=range(40))
    means = (
        study.run("intervals-real", coverage, tasks, arguments).groupby("name", sort=False).mean()
    )
    worst = {
        f"{level}, worst fifth": means.filter(like=f"{level} in").min(axis=1)
        for level in ("90%", "95%")
    }
    study.show(means[["n", "90%", "95%", "flagged"]].assign(**worst))


def pinball(name, seed):
    train, test = smooths.split(name, seed, SETS)
    methods = {
        "retire": lambda: smooths.additive(train).fit_distribution().quantile(LEVELS, test),
        "QuantReg": lambda: peers.quantreg_quantiles(train, test, LEVELS),
        "qgam": lambda: peers.qgam_quantiles(train, test, LEVELS),
    }
    row = {}
    for method, predict in methods.items():
        start = time.perf_counter()
        try:
            resid = test.y.to_numpy()[:, None] - np.asarray(predict())
        except Unavailable:
            resid = np.full(len(LEVELS), np.nan)
        row[f"{method} seconds"] = time.perf_counter() - start
        row[method] = float(np.mean(resid * (np.array(LEVELS) - (resid < 0))))
    return [row]


def losses(arguments):
    tasks = study.grid(name=list(SETS)[: 4 if arguments.quick else 8], seed=range(5))
    found = study.run("pinball", pinball, tasks, arguments).groupby("name", sort=False)
    means, table = found.mean(), found.median().filter(like="seconds")
    table = table.assign(
        **{f"over {peer}": means.retire / means[peer] for peer in ("QuantReg", "qgam")}
    )
    table.loc["median"] = table.median()
    study.show(table)


def spoilt(formula, seed):
    """The largest move of a centile, over the distance from the 5% to the 95% one."""
    generator, new = np.random.default_rng([41, seed]), {"x": np.linspace(0.05, 0.95, 19)}
    x = generator.random(1000)
    clean = pd.DataFrame(
        {
            "x": x,
            "y": (np.sin(6 * x) if "s(" in formula else x)
            + (0.5 + x) * generator.normal(size=1000),
        }
    )
    dirty = clean.assign(y=clean.y + 1000 * (clean.index < 5))
    first, second = (
        retire.RetireModel.from_formula(formula, each)
        .fit_distribution()
        .quantile(LEVELS, new)
        .to_numpy()
        for each in (clean, dirty)
    )
    moves = np.abs(second - first) / np.ptp(first, axis=1, keepdims=True)
    return [{"worst centile": moves.mean(axis=0).max(), "worst point": moves.max()}]


def gross(arguments):
    tasks = study.grid(formula=["y ~ x", "y ~ s(x)"], seed=range(100))
    study.show(
        study.run("spoilt", spoilt, tasks, arguments)
        .drop(columns="seed")
        .groupby("formula")
        .agg(["mean", "max"])
    )


def correct(n, level, batch):
    generator, rows = np.random.default_rng([42, n, batch]), []
    for _ in range(100):
        tests = retire.backtest(generator.random(n), level, level).tests
        rows.append(
            {
                f"{name.split()[0]}, {kind}": int(p < 0.05)
                for kind in ("p_value", "exact_p_value")
                for name, p in tests[kind].items()
            }
        )
    return rows


def sizes(arguments):
    tasks = study.grid(n=[250, 1000, 4000], level=[0.01, 0.05], batch=range(10))
    study.show(
        study.run("backtests", correct, tasks, arguments)
        .drop(columns="batch")
        .groupby(["n", "level"])
        .mean()
    )


def rolling(arguments):
    """A 1% forecast for each day of the S&P 500, from the 250 days before it."""
    returns = 100 * arch.data.sp500.load()["Adj Close"].pct_change()
    past = {
        name: returns.abs().rolling(days).mean().shift()
        for name, days in (("day", 1), ("week", 5), ("month", 22))
    }
    data, rows = pd.DataFrame({"ret": returns, **past}).dropna(), []
    for method in "fit_distribution", "fit_at_quantile":
        found, step = [], 25 if arguments.quick else 1
        for start in range(250, len(data), step):
            model, ahead = (
                retire.RetireModel.from_formula(
                    "ret ~ day + week + month", data[start - 250 : start]
                ),
                data[start : start + step],
            )
            with warnings.catch_warnings(), threadpool_limits(1):
                warnings.simplefilter("ignore")
                if method == "fit_distribution":
                    dist = model.fit_distribution(time=np.arange(250))
                    found.append(
                        ahead.assign(
                            q=dist.quantile(0.01, ahead), es=dist.expected_shortfall(0.01, ahead)
                        )
                    )
                else:
                    fit = model.fit_at_quantile(0.01)
                    found.append(
                        ahead.assign(q=fit.predict(ahead), es=fit.expected_shortfall(ahead))
                    )
        days = pd.concat(found)
        test, hit = retire.backtest(days.ret, days.q, 0.01), days[days.ret < days.q]
        figures = [
            (days.es < days.q).mean(),
            days.q.min(),
            *test.tests.p_value[:2],
            hit.ret.mean(),
            hit.es.mean(),
            test.pinball_loss,
        ]
        rows.append(
            [
                method,
                test.nobs,
                test.n_exceedances,
                test.traffic_light,
                *(f"{each:.3g}" for each in figures),
            ]
        )
    header = [
        "",
        "days",
        "exceedances",
        "zone",
        "shortfall beyond",
        "lowest forecast",
        "Kupiec p",
        "independence p",
    ]
    print_table([*header, "mean exceedance", "its forecast", "pinball"], rows)


def cost(arguments):
    delays = flights().dropna(subset="arr_delay").sample(200_000, random_state=0)
    models = {
        **{
            f"200,000 x {p}": retire.RetireModel(
                *retire.datasets.make_sparse_regression(200_000, p - 1, noise="t", random_state=0)[
                    1::-1
                ]
            )
            for p in (20, 50)
        },
        "three smooths": smooths.additive(smooths.simulated(200_000)),
        "flights": retire.RetireModel.from_formula(
            "arr_delay ~ dep_delay + distance + origin", delays
        ),
    }
    rows = []
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, model in models.items():
            pair = [
                Contender(work.__name__, work, lambda _: 0)
                for work in (model.fit, model.fit_distribution)
            ]
            one, whole = (seconds for seconds, _ in race(pair, 5).values())
            rows.append([name, f"{one:.3g}", f"{whole:.3g}", f"{whole / one:.1f}"])
    print_table(["model", "fit at tau 0.5: seconds", "fit_distribution", "ratio"], rows)


PARTS = {each.__name__: each for each in (intervals, losses, gross, sizes, rolling, cost)}

if __name__ == "__main__":
    study.main(__doc__, PARTS)
