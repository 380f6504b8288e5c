"""Variational methods: the analysis as the minimum of a cost function."""

from dalib.variational.adjoint.sensitivity import Sensitivity, sensitivity
from dalib.variational.adjoint.verification import (
    Verdict,
    dot_product_test,
    gradient_test,
    taylor_test,
)
from dalib.variational.control import Control, optimal_control
from dalib.variational.cost import Cost, var3d_cost, var4d_cost
from dalib.variational.covariances.climatology import climatology
from dalib.variational.covariances.grid import GridCovariance
from dalib.variational.hybrids.ienks import IterativeEstimate
from dalib.variational.result import Analysis, History, VariationalEstimate

__all__ = [
    "Analysis",
    "Control",
    "Cost",
    "GridCovariance",
    "History",
    "IterativeEstimate",
    "Sensitivity",
    "VariationalEstimate",
    "Verdict",
    "climatology",
    "dot_product_test",
    "gradient_test",
    "optimal_control",
    "sensitivity",
    "taylor_test",
    "var3d_cost",
    "var4d_cost",
]
