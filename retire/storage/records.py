"""The saved state of each inner record. Its tag and saved names belong to the format."""

import inspect

from scipy.sparse import csr_array

from retire.data.absorbed import Absorbed
from retire.data.dataset import Dataset
from retire.data.encoding import ArrayEncoder, SubsetEncoder
from retire.data.formula.effects import FormulaLabels
from retire.data.formula.encoder import FormulaEncoder
from retire.data.formula.expression import Expression, Stored
from retire.data.formula.factors import Factor
from retire.data.formula.matrix import Block, CodedTerm
from retire.data.formula.variables import Variable
from retire.data.rows import Rows
from retire.data.terms import TERMS
from retire.data.terms.smooth import Spline
from retire.data.terms.splines import Axis
from retire.design.absorbed.levels import Link
from retire.inference.covariance.base import CovarianceSpec
from retire.inference.covariance.record import Covariance
from retire.inference.distribution import Conditional, Distribution, PositionLaw, Scale
from retire.inference.half_panel import Correction
from retire.inference.support import Support
from retire.objective.gamma import Clipping, OutlierRule, Reach
from retire.objective.loss import Loss
from retire.objective.penalties import Penalty
from retire.objective.roughness import Roughness, Smoothing
from retire.solvers.solution import Solution, SolvedFit, Stopping
from retire.solvers.walk import PenalizedSolution
from retire.storage import frames
from retire.storage.constants import data_or_stored
from retire.storage.format2 import Codec, SavedState, record, register

_SOLUTION = (
    "params gamma converged n_iter kkt_residual collapsed exact clipping raised ill_conditioned"
)


def _expression_state(expression: Expression) -> SavedState:
    return {
        "engine": expression.engine,
        "source": expression.source,
        "variables": expression.variables,
        "constants": {name: data_or_stored(value) for name, value in expression.constants.items()},
        "states": expression.states,
    }


def _sparse_state(matrix: csr_array) -> SavedState:
    parts = {"values": matrix.data, "columns": matrix.indices, "starts": matrix.indptr}
    return {**parts, "shape": tuple(map(int, matrix.shape))}


def _sparse_array(state: SavedState) -> csr_array:
    return csr_array((state["values"], state["columns"], state["starts"]), state["shape"])


def install() -> None:
    frames.install()
    register(csr_array, Codec("sparse rows", _sparse_state, _sparse_array))
    record(
        Dataset,
        "dataset",
        "endog exog weights endog_name names rows encoder n_dropped collinear hasconst "
        "known_constant absorbed precision",
        Dataset.portable,
    )
    record(Absorbed, "absorbed", "names levels unfitted codes links n_singletons reader")
    record(Link, "link", "earlier later earlier_sets later_sets")
    record(FormulaLabels, "formula labels", "encoder crossings")
    record(Correction, "bias correction", "uncorrected time is_timed has_control")
    record(Rows, "rows", "n_given index frame selected kept")
    record(ArrayEncoder, "array encoder", "names named")
    record(SubsetEncoder, "subset encoder", "whole columns own terms")
    record(FormulaEncoder, "formula encoder", "formula engine variables factors terms is_sparse")
    record(Variable, "variable", "name kind dtype alias values")
    record(Factor, "factor", "name column expression levels unfitted fingerprint width run in_days")
    record(CodedTerm, "term", "name width blocks expansion arguments")
    for name, kind in TERMS.items():
        record(kind, f"term {name}", " ".join(inspect.signature(kind).parameters))
    record(Spline, "spline", "axes mix metric roughness level is_cut")
    record(Axis, "spline axis", "low high knots degree is_cyclic")
    record(Roughness, "roughness", "rows spectra given rising")
    record(Smoothing, "smoothing", "values root edf rank bias_root")
    record(
        Distribution,
        "calibrated sheet",
        "taus params conditional gamma converged n_outliers scheme checks",
    )
    record(Conditional, "conditional", "scale law support")
    record(Scale, "position scale", "least_gaps")
    record(PositionLaw, "position law", "probabilities positions n_rows")
    record(Support, "support", "low high values")
    record(Block, "block", "parts scale")
    register(Expression, Codec("expression", _expression_state, lambda state: Expression(**state)))
    record(Stored, "stored object", "content python")
    record(Loss, "loss", "name tau")
    record(
        Penalty,
        "penalty",
        "name concavity irw_steps l1_share weights standardize groups group_names",
    )
    record(Stopping, "stopping", "tol maxiter")
    record(
        Clipping,
        "clipping",
        "bias drag n_outliers bound wanted_gamma clipped_share is_firm others_exact rule step",
    )
    record(OutlierRule, "outlier rule", "params effects bound reach")
    record(Reach, "reach", "center spread")
    record(Solution, "solution", f"{_SOLUTION} effects smoothing")
    record(
        PenalizedSolution,
        "penalized solution",
        f"{_SOLUTION} alpha steps n_tied effects smoothing share_below",
    )
    record(SolvedFit, "solved fit", "solution loss coef resid")
    record(
        CovarianceSpec,
        "covariance settings",
        "cov_type groups lag_weights use_correction df_correction may_switch periods group_names "
        "overlap by_clusters",
    )
    record(
        Covariance,
        "covariance",
        "transform inner cov_type description n_groups df_resid spec lone_terms influences "
        "df_by_term n_units widened_terms",
    )
