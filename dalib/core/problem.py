"""The checks with which every method begins and ends."""

import copy
from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

from dalib.core.ensemble import Ensemble
from dalib.core.errors import warn
from dalib.core.estimate import Estimate
from dalib.core.gaps import Gappy
from dalib.core.gaussian import Gaussian, as_gaussian
from dalib.core.inputs import Array, Vector, as_observations, as_vector, read_only
from dalib.core.model import (
    StateSpaceModel,
    as_model,
    as_row,
    require_additive,
    require_steps,
    stack_lengths,
)
from dalib.core.times import warn_of_times

Result = TypeVar("Result")

_MOST_TURNED = 20  # variables that are tried as angles


def as_problem(
    model: Any,
    y: Any,
    *,
    batch: bool = False,
    diffuse: bool = False,
    nonadditive: Collection[str] = ("dynamics",),
) -> tuple[StateSpaceModel, Array]:
    """The entry check of every method: the model to run, and ``y`` as an array that fits it.

    ``nonadditive`` names the operators whose noise the method can take as an argument. The default
    suits one that meets Q only in `advance`, or not at all; one that reads Q must pass ``()``.
    """
    rows = as_observations(y, as_model(model).p, batch=batch)
    for name in ("dynamics", "observation"):
        if name not in nonadditive:
            require_additive(model, name, "this method")
    if isinstance(model.prior, Gaussian):
        as_gaussian(model.prior, "prior", diffuse=diffuse)
    require_steps(model, rows.shape[-2], f"y has {rows.shape[-2]} rows")
    check_times(model, y)
    return _with_gaps(model, np.isnan(rows), slice(0, None)), rows


def as_single_row(model: Any, y: Any, k: Any) -> tuple[StateSpaceModel, Vector]:
    """The same for one analysis, of the observations ``y`` (p,) of row ``k``."""
    k = as_row(as_model(model), k)
    row = as_vector(y, "y", model.p, missing=True)
    return _with_gaps(model, np.isnan(row)[None], slice(k, k + 1)), row


def check_times(model: StateSpaceModel, y: Any) -> None:
    """Warn of an index that contradicts the order of the rows, or their even spacing."""
    if not isinstance(y, np.ndarray):
        per_step = stack_lengths(model) or model.dynamics._timed or model.observation._timed
        warn_of_times(y, even=not per_step)


def require_defined(model: StateSpaceModel, gaps: Array, rows: slice = slice(0, None)) -> None:
    """Refuse an entry that is observed although R or H holds NaN for it."""
    for name, blank in _blanks(model).items():
        if (needed := (blank[rows] if len(blank) > 1 else blank) & ~gaps).any():
            *_, k, j = np.argwhere(needed)[0]
            raise ValueError(
                f"{name} holds nan for component {j} of row {rows.start + k}, which is observed; "
                "it may be NaN only where y is"
            )


def _blanks(model: StateSpaceModel) -> dict[str, Array]:
    parts = {"R": model.R, "observation": model.observation._linear}
    return {name: a._blank for name, a in parts.items() if a and a._blank is not None}


def _with_gaps(model: StateSpaceModel, gaps: Array, rows: slice) -> StateSpaceModel:
    require_defined(model, gaps, rows)
    if model.observation.is_linear or not gaps.any():
        return model
    model = copy.copy(model)
    vars(model)["observation"] = Gappy(model.observation, gaps.reshape(-1, model.p))
    return model


def annotated(model: StateSpaceModel, result: Result) -> Result:
    """Tell a new estimate which variables are angles, and which observations have no forecast."""
    if not isinstance(result, Estimate):
        return result
    held, blanks = vars(result), list(_blanks(model).values())
    held["angles"] = model.dynamics.angles
    if isinstance(H := model.observation, Gappy) and H.filled.any():
        blanks.append(H.filled)
    for blank in (blank[: result.mean.shape[-2]] for blank in blanks):
        for name, lost in (("var", blank), ("cov", blank[:, None] | blank[:, :, None])):
            if (claimed := held[f"innovation_{name}"]) is not None:
                held[f"innovation_{name}"] = read_only(np.where(lost, np.nan, claimed))
    return result


def warn_of_undeclared_angles(model: StateSpaceModel, result: Any) -> None:
    """Warn of a variable that the sensors see as an angle, and that ends spread over many turns."""
    H, var = model.observation, getattr(result, "var", None)
    if not H.angles or var is None or result.innovation is None:
        return
    if isinstance(result.final, Ensemble) and not H.is_linear:  # its analysis may be falsely narrow
        var = np.maximum(var, result.forecast_var)
    for k in np.flatnonzero(~np.isnan(result.innovation[:, H.angles]).all(axis=1))[-1:]:
        wide = np.setdiff1d(np.flatnonzero(var[k] > (np.pi / 2) ** 2), model.dynamics.angles)
        for i in wide[:_MOST_TURNED]:
            states = np.tile(result.mean[k], (3, 1))
            states[:, i] += [0, 1, 2 * np.pi]
            with np.errstate(all="ignore"):
                here, *moved = H(states, k)
            a_little, a_turn = np.abs(H.wrap(moved - here)).max(axis=1)
            if a_turn < 1e-6 * a_little:
                warn(
                    f"variable {i} is observed as an angle but averaged as a number, and its "
                    "spread is too wide for that. Declare it on the dynamics too: "
                    f"Operator(dynamics, angles=[{i}])"
                )
                return
