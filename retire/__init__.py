"""Robust expectile regression. Importing the package adds ``smf.retire``."""

import importlib
from types import ModuleType

import statsmodels.formula.api as _smf

try:
    importlib.import_module("retire._solver")
except ImportError as error:
    raise ImportError(
        "retire's compiled extension (retire._solver) is missing or cannot be loaded. Build and "
        "install it with `pip install .` in the source folder, which needs a C compiler."
    ) from error

from retire import datasets
from retire._version import __version__
from retire.estimation.diagnostics import FewClustersWarning
from retire.model import RetireModel
from retire.report.coefficients import coefplot
from retire.report.markup import Raw
from retire.report.table import RegressionTable, table
from retire.results.backtest import Backtest, backtest
from retire.results.bootstrap import BootstrapResults
from retire.results.cv import CrossValidation
from retire.results.diagnostics import ClippingWarning, IncidentalBiasWarning
from retire.results.distribution import ConditionalDistribution
from retire.results.fit import RetireResults
from retire.results.path import RegularizationPath
from retire.results.prediction import PredictionResults
from retire.results.process import ExpectileProcess
from retire.results.regularized import RefitResults, RegularizedResults
from retire.results.storage import load

__all__ = [
    "Backtest",
    "BootstrapResults",
    "ClippingWarning",
    "ConditionalDistribution",
    "CrossValidation",
    "ExpectileProcess",
    "FewClustersWarning",
    "IncidentalBiasWarning",
    "PredictionResults",
    "Raw",
    "RefitResults",
    "RegressionTable",
    "RegularizationPath",
    "RegularizedResults",
    "RetireModel",
    "RetireResults",
    "__version__",
    "backtest",
    "coefplot",
    "datasets",
    "load",
    "table",
]

_smf.retire = RetireModel.from_formula


def __getattr__(name: str) -> ModuleType:
    if name == "sklearn":  # loaded on first use, since scikit-learn is optional
        return importlib.import_module("retire.sklearn")
    raise AttributeError(f"module 'retire' has no attribute {name!r}")
