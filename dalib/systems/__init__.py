"""Linear systems: what can be seen, what noise reaches, and continuous time."""

from dalib.systems.bucy import kalman_bucy
from dalib.systems.discretization import discretize, discretize_forcing
from dalib.systems.gramians import controllability_gramian, observability_gramian
from dalib.systems.model import ContinuousModel
from dalib.systems.structure import (
    Controllability,
    Observability,
    controllability,
    observability,
)

__all__ = [
    "ContinuousModel",
    "Controllability",
    "Observability",
    "controllability",
    "controllability_gramian",
    "discretize",
    "discretize_forcing",
    "kalman_bucy",
    "observability",
    "observability_gramian",
]
