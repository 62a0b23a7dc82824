"""Each option's type, default and description. Signatures, checks and docstrings follow these."""

import re
import sys
import textwrap
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Literal, TypedDict, TypeVar, get_args, get_origin

from numpy.typing import ArrayLike

from retire import checks
from retire._typing import (
    BiasCorrection,
    Collinear,
    CovType,
    Criterion,
    GammaRuleName,
    LossName,
    Method,
    PenaltyName,
    SelectionRule,
)
from retire.data.types import PerColumn, PerRow, Seed
from retire.solvers import grid, unpenalized, walk

if sys.version_info >= (3, 11):
    from typing import Unpack as Unpack
else:
    from typing_extensions import Unpack as Unpack

T = TypeVar("T")


@dataclass(frozen=True)
class Option:
    """`takes` is its type in a docstring's words. It may be empty for a choice among names."""

    default: Any
    takes: str
    doc: str


def _one_of(names: Any) -> str:
    return "{" + ", ".join(map(repr, get_args(names))).replace("'", '"') + "}"


class ModelOptions(TypedDict, total=False):
    tau: Annotated[
        float,
        Option(
            0.5,
            "float",
            "Which expectile to fit, in (0, 1). Low values describe the lower tail of the "
            "response, and high ones the upper. At 0.5 this is Huber regression.",
        ),
    ]
    gamma: Annotated[
        float | GammaRuleName,
        Option(
            "auto",
            f"{_one_of(GammaRuleName)} or float",
            "The size of residual beyond which the loss grows linearly, in the response's units, "
            'or a rule that sets it from the data. "mad" is the rule of the paper. "resistant" '
            'raises that until about 1% of the rows are clipped. "auto" raises it further if '
            "clipping a genuine tail still biases the fit. ``np.inf`` gives plain expectile "
            "regression.",
        ),
    ]
    loss: Annotated[
        LossName,
        Option(
            "huber",
            "",
            "How the loss passes from quadratic to linear. The answers differ little, and "
            '"huber" is the fastest.',
        ),
    ]
    hasconst: Annotated[
        bool | None,
        Option(None, "bool", "Whether the columns include a constant. By default it is detected."),
    ]
    collinear: Annotated[
        Collinear,
        Option(
            "raise",
            "",
            '"drop" leaves out each column that earlier ones span, and the summary names it. '
            "Otherwise such columns are an error in ``fit``, and penalised fits take them as they "
            "are.",
        ),
    ]


class FitOptions(TypedDict, total=False):
    method: Annotated[
        Method,
        Option(
            "newton",
            "",
            "The solver: semismooth Newton, SciPy's BFGS, or the paper's coordinate descent. They "
            "give the same answer, and the first is the fastest.",
        ),
    ]
    cov_type: Annotated[
        CovType | None,
        Option(
            None,
            _one_of(CovType),
            'The type of standard errors. "bahadur" is the formula of the paper. "jackknife" is '
            "for few rows in the tail or few clusters, and gives each coefficient its own degrees "
            'of freedom. The others are those of statsmodels\' OLS. The default is "bahadur", or '
            '"jackknife" if that widens some interval by over a quarter. With absorbed effects '
            'the default is "cluster", by the first factor.',
        ),
    ]
    cov_kwds: Annotated[
        Mapping[str, Any] | None,
        Option(
            None,
            "dict",
            'The settings of that type. "cluster" takes ``groups`` (labels or a column name, or '
            'two of them), ``use_correction`` and ``df_correction``. "HAC" takes ``maxlags``, '
            '``kernel`` and ``use_correction``. "jackknife" may take one set of ``groups``. '
            '"hac-panel" and "hac-groupsum" take what "HAC" does, and ``time`` and the units as '
            "``groups``.",
        ),
    ]
    start_params: Annotated[
        ArrayLike | None,
        Option(None, "array_like of shape (p,)", "The coefficients from which the solver starts."),
    ]
    maxiter: Annotated[
        int | None,
        Option(
            None,
            "int",
            "The most iterations: by default 2,000 Newton steps, 20,000 of BFGS or 100,000 sweeps.",
        ),
    ]
    tol: Annotated[
        float,
        Option(
            unpenalized.DEFAULT_TOL,
            "float",
            "The largest ``kkt_residual`` that counts as converged.",
        ),
    ]
    use_t: Annotated[
        bool | None,
        Option(
            None,
            "bool",
            "Use t and F distributions in place of the normal and chi-squared. By default only the "
            "jackknife and models with absorbed effects do.",
        ),
    ]
    bias_correction: Annotated[
        BiasCorrection | None,
        Option(
            None,
            _one_of(BiasCorrection),
            "With absorbed effects and few rows per level, the slopes are biased away from "
            "``tau=0.5``. The half-panel jackknife removes most of that bias. False accepts it, "
            "without a warning.",
        ),
    ]
    time: Annotated[
        PerRow | None,
        Option(
            None,
            "array_like or str",
            "What orders each level's rows for the bias correction: values, or a column's name. By "
            "default it is their order in the data.",
        ),
    ]


class PenaltyOptions(TypedDict, total=False):
    penalty: Annotated[
        PenaltyName,
        Option(
            "scad",
            "",
            '"l1" is the lasso. The others are concave: they shrink large coefficients less, and '
            "are fitted as a sequence of weighted lassos.",
        ),
    ]
    concavity: Annotated[
        float | None,
        Option(
            None,
            "float",
            "The size of coefficient, in alphas, beyond which a concave penalty stops shrinking. "
            "It must be above 2 for SCAD (default 3.7), 1 for MCP (3) and 0 for capped l1 (3).",
        ),
    ]
    irw_steps: Annotated[
        int, Option(3, "int", "The number of weighted lassos by which a concave penalty is fitted.")
    ]
    L1_wt: Annotated[
        float,
        Option(
            1.0, "float", "The share of alpha that goes to ``penalty``. The rest goes to a ridge."
        ),
    ]
    penalty_weights: Annotated[
        PerColumn | None,
        Option(
            None,
            "array_like of shape (p,) or mapping",
            "Factors on alpha, by column or by term name. 0 leaves a term unpenalised.",
        ),
    ]
    penalty_groups: Annotated[
        Literal["terms"] | Mapping[Hashable, Hashable] | ArrayLike | None,
        Option(
            None,
            '"terms", array_like of shape (p,) or mapping',
            "Columns to select together: each formula term's, or those with the same label. A "
            "mapping labels terms or columns by name, and leaves the others alone. A group of k "
            "columns pays for its norm at ``alpha * sqrt(k)``. That norm is the standard "
            "deviation of its fitted part, or with ``standardize=False`` the length of its "
            "coefficients.",
        ),
    ]
    standardize: Annotated[
        bool,
        Option(
            True,
            "bool",
            "Penalise the coefficients of columns scaled to unit standard deviation. The reported "
            "coefficients are in the original units either way.",
        ),
    ]
    maxiter: Annotated[
        int | None,
        Option(walk.DEFAULT_MAXITER, "int", "The most iterations in each weighted lasso."),
    ]
    tol: Annotated[
        float | None,
        Option(walk.DEFAULT_TOL, "float", "The largest KKT residual that counts as converged."),
    ]


class GridOptions(TypedDict, total=False):
    alphas: Annotated[
        ArrayLike | None,
        Option(
            None,
            "array_like",
            "The alphas to fit, all of them. The default grid is geometric, starts at the smallest "
            "alpha that zeroes every penalised term, and stops early if the fit saturates.",
        ),
    ]
    n_alphas: Annotated[int, Option(grid.DEFAULT_N_ALPHAS, "int", "The size of the default grid.")]
    alpha_min_ratio: Annotated[
        float | None,
        Option(
            None,
            "float",
            "The default grid's last alpha over its first: 1e-4 with more rows than columns, else "
            "0.01, or less where a ridge part needs it.",
        ),
    ]


class FoldOptions(TypedDict, total=False):
    cv: Annotated[
        Any,
        Option(
            10,
            "int, array_like, str or splitter",
            "A number of random folds, a fold label per row (or its column's name), a scikit-learn "
            "splitter, or (train, test) pairs of positions. Dask data takes a number or labels.",
        ),
    ]
    criterion: Annotated[
        Criterion,
        Option(
            "robust",
            "",
            "What is measured on the held-out rows: the model's loss at one gamma for all alphas, "
            "or the asymmetric squared loss.",
        ),
    ]
    rule: Annotated[
        SelectionRule,
        Option(
            "min",
            "",
            "Choose the best alpha, or the largest within a standard error of it. The paper uses "
            '``criterion="expectile", rule="1se"``.',
        ),
    ]
    n_jobs: Annotated[
        int | None,
        Option(
            None,
            "int",
            "The number of joblib workers, threads by default. If None, the folds of a small "
            "design share the threads that BLAS would use. It does not change the answer.",
        ),
    ]
    random_state: Annotated[Seed, Option(0, "int, Generator or None", "The seed of random folds.")]
    groups: Annotated[
        PerRow | None,
        Option(
            None,
            "array_like or str",
            "Labels for the splitter. With a count for ``cv``, each group stays within one fold. "
            "With absorbed effects, the groups are by default the first factor's levels.",
        ),
    ]


GROUPS = {
    group.__name__: group
    for group in (ModelOptions, FitOptions, PenaltyOptions, GridOptions, FoldOptions)
}


@cache
def defaults(group: Any) -> Mapping[str, Any]:
    return {name: get_args(hint)[1].default for name, hint in group.__annotations__.items()}


def with_defaults(where: str, group: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    checks.keywords(where, given, defaults(group))
    return {**defaults(group), **given}


def among(arguments: Mapping[str, Any], group: Any) -> dict[str, Any]:
    """The group's options among a call's arguments."""
    return {name: arguments[name] for name in defaults(group)}


def _entries(found: re.Match[str]) -> str:
    indent, hints, lines = found[1], GROUPS[found[2]].__annotations__, []
    for entry in (found[3] or " ".join(hints)).split():
        shown, _, name = entry.partition("=")
        kind, option = get_args(hints[name or shown])
        default = "optional" if option.default is None else f"default {option.default!r}"
        takes = _one_of(kind) if get_origin(kind) is Literal else option.takes
        lines.append(f"{indent}{shown} : {takes}, " + default.replace("'", '"'))
        lines.append(
            textwrap.indent(
                textwrap.fill(option.doc, 92 - len(indent), break_on_hyphens=False), f"{indent}    "
            )
        )
    return "\n".join(lines)


def documented(member: T) -> T:
    """Fill in each docstring line like `{FitOptions}`, or `{FitOptions: tol max_iter=maxiter}`."""
    if member.__doc__:
        member.__doc__ = re.sub(r"(?m)^( *)\{(\w+Options)(?:: (.*))?\}$", _entries, member.__doc__)
    return member
