"""retire against its peers: python -m benchmarks.speed [case ...]"""

import argparse
import warnings
from functools import partial

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

import retire
from benchmarks import smooths
from benchmarks.harness import Unavailable, hardware, on_all_threads, print_table, race
from benchmarks.peers import groups, ours, pyfixest, r, skglm, sklearn, statsmodels
from benchmarks.peers.smooths import bam, pygam_search
from benchmarks.populations import flights
from examples import jtpa, malnutrition

LEVELS = (0.5, 0.8)
FLIGHTS = "arr_delay ~ dep_delay + distance + carrier + origin + dest + C(month)"


def _simulated(n, d):
    exog, endog, _ = retire.datasets.make_sparse_regression(n, d, noise="t", random_state=0)
    return np.ascontiguousarray(exog), endog


def _skewed(n, d):
    """Lognormal noise, on which "auto" takes its second stage at a high tau."""
    exog, _, params = retire.datasets.make_sparse_regression(n, d, random_state=0)
    noise = np.exp(0.3 * exog[:, 1] + 1.2 * np.random.default_rng(1).standard_normal(n))
    return np.ascontiguousarray(exog), exog @ params + noise


def _sparse(noise):
    """20,000 x 100,000 with 0.1% non-zeros, of whose columns 200 matter."""
    generator, n, d = np.random.default_rng(0), 20_000, 100_000
    places = generator.integers(n, size=n * d // 1000), generator.integers(d, size=n * d // 1000)
    slopes = sparse.csc_array((generator.standard_normal(len(places[0])), places), (n, d))
    endog = slopes[:, :200] @ generator.choice([-3, 3], 200) + noise * generator.standard_t(2.1, n)
    return sparse.hstack([np.ones((n, 1)), slopes], format="csr"), endog


def _flight_dummies():
    """20,000 flights, with about 50,000 dummies of aircraft, routes and days."""
    data, day = (
        flights().dropna(subset="arr_delay").sample(20_000, random_state=0),
        ["month", "day"],
    )
    factors = [["tailnum"], ["dest"], ["carrier"], ["flight"], day, ["dest", "month"]]
    factors += [["tailnum", "month"], ["tailnum", "dest"]]
    factors += [[name, *day] for name in ("origin", "dest", "carrier")]
    rows = np.arange(len(data))
    blocks = [data.assign(one=1)[["one", "dep_delay", "distance"]].to_numpy(float)]
    for names in factors:
        levels = data.groupby(names, observed=True).ngroup()
        blocks.append(sparse.coo_array((np.ones(len(data)), (rows, levels))))
    return sparse.hstack(blocks, format="csr"), data.arr_delay.to_numpy(float)


def _flight_curves():
    data = flights()[["arr_delay", "dep_delay", "distance", "sched_dep_time"]].dropna()
    return data.sample(200_000, random_state=0).set_axis([*"yabc"], axis=1), 0.9


def _arrays(formula, data):
    model = retire.RetireModel.from_formula(formula, data)
    return np.ascontiguousarray(model.exog), model.endog


def _twice(adapter, **options):
    """On one thread, and on all."""
    one = partial(adapter, **options)
    return [one, lambda *inputs: on_all_threads(one(*inputs))]


def _default_path(tau, L1_wt=1, **options):
    """With glmnet on the same alphas, also at about our accuracy."""
    alphas = partial(ours.default_alphas, tau=tau, L1_wt=L1_wt, **options)
    peer = partial(r.glmnet_path, alphas=alphas, l1_share=L1_wt)
    return [
        *_twice(ours.default_path, tau=tau, L1_wt=L1_wt, **options),
        peer,
        partial(peer, thresh=1e-14),
    ]


_DEFAULT_CV = [
    *_twice(ours.default_cv, tau=0.8),
    partial(r.glmnet_cv, alphas=partial(ours.default_alphas, tau=0.8)),
]
_OUR_PATHS = [partial(ours.path, tau=0.5), *_twice(ours.path, tau=0.8)]
_PEER_PATHS = [skglm.path, r.glmnet_path, sklearn.path]
_OUR_CV = [
    partial(ours.cv, tau=tau, penalty=penalty, **options)
    for tau in LEVELS
    for penalty, options in (
        ("l1", {}),
        ("l1", {"n_jobs": 2}),
        ("scad", {}),
        ("scad", {"n_jobs": 2}),
        ("scad", {"whole_grid": True}),
    )
]


def _fits(tau):
    peers = [statsmodels.ols_hc0, statsmodels.rlm]
    levelled = (partial(adapter, tau=tau) for adapter in (r.conquer_fit, statsmodels.quantreg))
    return [*_twice(ours.fit, tau=tau), *peers, *levelled]


# name: (data, adapters, the contender that ratios refer to, rounds)
CASES = {
    "path-400x500": (
        lambda: _simulated(400, 500),
        [*_OUR_PATHS, *_PEER_PATHS, r.conquer_path],
        "glmnet",
        15,
    ),
    "path-1000x5000": (lambda: _simulated(1000, 5000), _OUR_PATHS + _PEER_PATHS, "glmnet", 9),
    **{
        f"sparse-noise-{noise}-tau-{tau}": (
            partial(_sparse, noise),
            _default_path(tau, penalty="l1"),
            "glmnet",
            3,
        )
        for noise in (0.1, 1)
        for tau in LEVELS
    },
    **{
        f"sparse-flights-tau-{tau}": (
            _flight_dummies,
            _default_path(tau, penalty="l1"),
            "glmnet",
            5,
        )
        for tau in (0.5, 0.9)
    },
    "groups-1000x5000": (
        lambda: _simulated(1000, 5000),
        [
            *(partial(ours.group_path, tau=tau, size=5) for tau in LEVELS),
            *(partial(peer, size=5) for peer in (groups.skglm, groups.adelie)),
        ],
        "skglm",
        3,
    ),
    "cv-400x500": (
        lambda: _simulated(400, 500),
        [*_OUR_CV, r.glmnet_cv, sklearn.cv],
        "cv.glmnet",
        9,
    ),
    "fit-200000x50": (lambda: _simulated(200_000, 49), _fits(0.8), "OLS with HC0", 9),
    **{
        f"products-{n}x{p}": (
            partial(_simulated, n, p - 1),
            [
                *(partial(ours.fit, tau=tau) for tau in LEVELS),
                *_twice(ours.fit, tau=0.9),
                *_twice(statsmodels.cross_products),
            ],
            "X'X",
            9,
        )
        for n, p in ((200_000, 50), (20_000, 200), (200_000, 200))
    },
    **{
        f"stages-{name}": (
            partial(_skewed, *size),
            [partial(adapter, tau=0.9, gamma=gamma) for gamma in ("auto", "resistant")],
            "retire, tau 0.9, resistant",
            9,
        )
        for name, adapter, size in (
            ("fit", ours.fit, (200_000, 49)),
            ("path", ours.default_path, (20_000, 199)),
        )
    },
    "expectiles-200000x50": (
        lambda: _simulated(200_000, 49),
        [partial(ours.expectiles, count=21), partial(ours.fit, tau=0.9)],
        "retire, tau 0.9",
        5,
    ),
    "default-cv-20000x200": (lambda: _simulated(20_000, 199), _DEFAULT_CV, "cv.glmnet", 5),
    "default-cv-400x500": (lambda: _simulated(400, 500), _DEFAULT_CV, "cv.glmnet", 5),
    "flights-path": (lambda: _arrays(FLIGHTS, flights()), _default_path(0.9), "glmnet", 1),
    **{
        f"ridge-{share}": (
            lambda: _simulated(1000, 5000),
            _default_path(0.8, share, penalty="l1"),
            "glmnet",
            3,
        )
        for share in (0, 0.1)
    },
    "path-1000x50000": (
        lambda: _simulated(1000, 50_000),
        _default_path(0.8, penalty="l1"),
        "glmnet",
        1,
    ),
    "flights-frame": (
        lambda: (FLIGHTS, flights()),
        [*_twice(ours.formula_fit, tau=0.9), statsmodels.formula_ols],
        "smf.ols",
        3,
    ),
    "jtpa": (
        lambda: _arrays(jtpa.FORMULA, retire.datasets.fetch_jtpa()),
        _fits(0.9),
        "OLS with HC0",
        41,
    ),
    "india": (
        lambda: _arrays(malnutrition.FORMULA, malnutrition.load()),
        [partial(ours.scad, tau=tau, alpha=0.035) for tau in (0.1, 0.5, 0.9)] + [statsmodels.ols],
        "OLS",
        9,
    ),
    "smooths-200000": (lambda: (smooths.simulated(200_000), 0.9), [smooths.ours, bam], "bam", 5),
    "smooths-flights": (_flight_curves, [smooths.ours, bam], "bam", 5),
    "smooths-20000": (
        lambda: (smooths.simulated(20_000), 0.9),
        [smooths.ours, pygam_search],
        "pyGAM",
        5,
    ),
    "flights-effects": (
        lambda: ("arr_delay ~ dep_delay + distance | tailnum + dest + month", flights()),
        [partial(ours.formula_fit, tau=0.9), partial(pyfixest.feols, cluster="tailnum")],
        "feols",
        9,
    ),
}


def run_case(name):
    load, adapters, reference, rounds = CASES[name]
    print(f"### {name}\n")
    try:
        inputs = load()
    except OSError as error:
        print(f"Skipped: {error}\n")
        return
    contenders = []
    for adapter in adapters:
        try:
            contenders.append(adapter(*inputs))
        except Unavailable as error:
            print(f"Skipped: {error}.\n")
    found = race(contenders, rounds)
    unit = found.get(reference, [np.nan])[0]
    rows = [[who, f"{t:.3g}", f"{t / unit:.2f}", f"{kkt:.0e}"] for who, (t, kkt) in found.items()]
    print_table(["solver", "seconds", f"over {reference}", "KKT residual"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all of {', '.join(CASES)}")
    names = parser.parse_args().cases or CASES
    if unknown := set(names) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    warnings.filterwarnings("ignore", module="sklearn|statsmodels|pyfixest")  # the KKT column tells
    warnings.simplefilter("ignore", retire.IncidentalBiasWarning)
    warnings.simplefilter("ignore", retire.ClippingWarning)
    warnings.filterwarnings("ignore", "The estimate of|The design matrix")  # one flight went to LEX
    print(hardware(), "\n")
    with threadpool_limits(1):
        for name in names:
            run_case(name)


if __name__ == "__main__":
    main()
