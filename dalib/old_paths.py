"""Where each module of the first release is now. Saved notebooks and pickles name the old paths."""

import importlib
import sys
from types import ModuleType

_SYSTEMS = "bucy discretization gramians lyapunov model modes riccati structure uncertain units"

# An old path, and the modules that hold its contents. A package comes before its own modules.
MOVED: dict[str, str] = {
    "core.linalg": "core.matrix_algebra",
    "core.linear": "core.linear_map",
    "core.linearization": "core.tangent_linear",
    "core.sample": "core.ensemble",
    "course.bent": "course.checks.problems",
    "course.problems": "course.checks.problems",
    "course.verdicts": "course.errors",
    "ensemble.cycling": "ensemble.filter",
    "kalman.backward": "kalman.smoothing.rts",
    "kalman.bounds": "kalman.fitting.bounds",
    "kalman.climbing": "kalman.fitting.optimizer",
    "kalman.em": "kalman.fitting.expectation_maximization",
    "kalman.extended": "kalman.nonlinear.extended",
    "kalman.filter": "kalman.linear.filter",
    "kalman.fit": "kalman.fitting.result",
    "kalman.gains": "kalman.fast.covariances",
    "kalman.information": "kalman.forms.information",
    "kalman.likelihood": "kalman.fitting.maximum_likelihood",
    "kalman.linearized": "kalman.nonlinear.loop",
    "kalman.linearized_fast": "kalman.fast.nonlinear",
    "kalman.linearized_smoother": "kalman.nonlinear.smoother",
    "kalman.nudging": "kalman.linear.nudging",
    "kalman.recursion": "kalman.fast.joseph",
    "kalman.reduced_rank": "kalman.nonlinear.reduced_rank",
    "kalman.rotations": "kalman.smoothing.square_root",
    "kalman.secants": "kalman.nonlinear.statistical_linearization",
    "kalman.sigma_points": "kalman.nonlinear.sigma_points",
    "kalman.smoother": "kalman.linear.smoother",
    "kalman.square_root": "kalman.forms.square_root",
    "kalman.steady": "systems.steady",
    "kalman.systems": "systems",
    **{f"kalman.systems.{name}": f"systems.{name}" for name in _SYSTEMS.split()},
    "kalman.tangents": "kalman.nonlinear.jacobians",
    "kalman.unscented": "kalman.nonlinear.unscented",
    "kalman.weighted_sums": "kalman.nonlinear.weighted_sums",
    "variational.climate": "variational.covariances.climatology",
    "variational.derivatives": "variational.adjoint.derivatives",
    "variational.four_d": "variational.var4d",
    "variational.grid_covariance": "variational.covariances.grid",
    "variational.hybrids.envar": "variational.hybrids.envar4d",
    "variational.hybrids.iterative": "variational.hybrids.ienks",
    "variational.hybrids.perturbed": (
        "variational.hybrids.hybrid_var3d variational.hybrids.var4d_ensemble"
    ),
    "variational.hybrids.transform": "variational.hybrids.etkf4d",
    "variational.roots": "variational.covariances.roots",
    "variational.sensitivities": "variational.adjoint.sensitivity",
    "variational.three_d": "variational.var3d",
    "variational.verification": "variational.adjoint.verification",
    "variational.weights": "variational.covariances.observation_weights",
}


def keep_old_paths(*packages: str) -> None:
    """Make the old paths under ``packages`` importable, with no file for any of them."""
    for old, homes in MOVED.items():
        if old.partition(".")[0] not in packages:
            continue
        path = f"dalib.{old}"
        module, *others = (importlib.import_module(f"dalib.{home}") for home in homes.split())
        if others:
            parts, module = [*others, module], ModuleType(path)
            for part in parts:
                vars(module).update(vars(part))
        sys.modules[path] = module
        parent, _, name = path.rpartition(".")
        vars(sys.modules[parent]).setdefault(name, module)
