"""The default where a regressor is a size, so that a few big rows carry both bias and variance."""

import numpy as np
import pandas as pd

from benchmarks import study
from benchmarks.harness import print_table
from benchmarks.populations import FRAMES, HELD_OUT, arrays, population, real_model
from retire import RetireModel

BATCH = 25  # draws per task
TAILS = (0.1, 0.9)
# name, levels, and rows (None for the set's own)
TUNED = [
    ("home sales", TAILS, 3000),
    ("murders", TAILS, 5000),
    ("wealth", TAILS, 5000),
    *((name, TAILS, None) for name in ("home sales", "murders", "wealth", "applications", "food")),
    *((name, TAILS, None) for name in ("counties", "power costs", "employment", "wages")),
    ("wages", [0.99], 300),
    ("lognormal x", [0.1, 0.5, 0.9], 5000),
    ("normal, columns: 5", TAILS, 200),
    ("normal, columns: 5", TAILS, 1000),
    ("t(2.1), columns: 5", [0.1, 0.5, 0.9], 2000),
    ("uneven weights", TAILS, 2000),
]


def draws(name, tau, n, batch):
    """The uneven weights are lognormal with sigma 2, on normal data."""
    is_weighted = name == "uneven weights"
    source = population("normal, columns: 5" if is_weighted else name, tau)
    generator, rows = np.random.default_rng([8, n, batch]), []
    for _ in range(BATCH):
        sample = source.sample(n, generator)
        weights = generator.lognormal(0, 2, n) if is_weighted else None
        fit = RetireModel(*sample, tau, weights=weights).fit()
        plain = RetireModel(*sample, tau, np.inf, weights=weights).fit(cov_type="jackknife")
        rows.append(
            {
                "covered": source.covers(fit).tolist(),
                "plain": source.coverage(plain),
                "error": source.squared_error(fit),
                "plain error": source.squared_error(plain),
                "jackknife": fit.cov_type == "jackknife",
                "shifted": len(fit.shifted_terms) > 0,
            }
        )
    return rows


def _cell(name, found):
    by_term = np.mean(found.covered.tolist(), axis=0)
    terms = real_model(name).exog_names if name in FRAMES else ["constant", *"abcd"]
    return {
        "default": by_term.mean(),
        "least covered": f"{by_term.min():.3f} {terms[by_term.argmin()]}",
        "infinite gamma, jackknife": found.plain.mean(),
        "error ratio": np.sqrt(found.error.mean() / found["plain error"].mean()),
        "jackknife chosen": found.jackknife.mean(),
        "shift reported": found.shifted.mean(),
    }


def report(arguments):
    batches = range(1 if arguments.quick else 16)
    for title, cells in ("tuned", TUNED), ("held out", [(name, TAILS, None) for name in HELD_OUT]):
        tasks = [
            task
            for name, taus, n in cells
            for task in study.grid(
                name=[name], tau=taus, n=[n or len(arrays(name)[1])], batch=batches
            )
        ]
        groups = study.run("sizes", draws, tasks, arguments).groupby(
            ["name", "n", "tau"], sort=False
        )
        table = pd.DataFrame({key: _cell(key[0], found) for key, found in groups}).T
        print(f"Sets {title}: mean coverage {table.default.mean():.3f}\n")
        table = table.map(lambda cell: cell if isinstance(cell, str) else f"{cell:.3f}")
        table = table.rename_axis(["name", "n", "tau"]).reset_index()
        print_table(list(table.columns), table.to_numpy().tolist())
