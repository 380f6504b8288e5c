"""The two tasks of a sweep: draw a truth, and score one method against it."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.special import ndtri

from dalib.core.errors import DivergenceError
from dalib.core.estimate import Estimate
from dalib.core.inputs import Array, as_array, unmasked
from dalib.core.model import StateSpaceModel
from dalib.diagnostics.scores import spread
from dalib.experiments.recording import recorded_warnings

SCORES = ("rmse", "spread", "coverage")
_BLOW_UPS = (DivergenceError, FloatingPointError, OverflowError, np.linalg.LinAlgError)


@contextmanager
def naming(what: str) -> Iterator[None]:
    """Make any error say what was being done."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from error
    except Exception as error:
        error.add_note(f"Raised by {what}")
        raise


def draw_twin(name: str, source: Callable[..., Any], steps: int, seed: int) -> tuple[Array, Array]:
    """The true states and their observations."""
    with naming(name):
        twin = source(steps=steps, rng=np.random.default_rng(seed))
        if not isinstance(twin, tuple | list) or len(twin) != 2:
            raise ValueError(f"truth returned a {type(twin).__name__}; expected (states, y)")
        states, y = as_array(twin[0], "states"), as_array(twin[1], "y", missing=True)
        if states.shape[:1] != (steps,) or y.shape[:1] != (steps,):
            raise ValueError(
                f"truth returned shapes {states.shape} and {y.shape}; expected {steps} rows of each"
            )
    return states.reshape(steps, -1), y


def run(
    name: str,
    method: Callable[..., Any],
    model: StateSpaceModel,
    twin: tuple[Array, Array],
    seed: int | None,
    burn_in: int,
    scores: Mapping[str, Callable[..., Any]],
) -> dict[str, Any]:
    """One row's results. ``seed`` is ``None`` for a method that takes no generator."""
    # Copies, since the next method meets the same twin.
    truth, y = (array.copy() for array in twin)
    # Not the truth's stream, or a member could start on the truth and share its noise.
    options = {} if seed is None else {"rng": np.random.default_rng([seed, 1])}
    row, failure = dict.fromkeys((*SCORES, *scores, "seconds"), np.nan), []
    with naming(name), recorded_warnings() as caught:
        start = time.thread_time()
        try:
            result = method(model, y, **options)
            seconds = time.thread_time() - start
            estimate = _as_estimate(result, truth.shape)
            row |= _standard_scores(estimate, truth, model, burn_in)
        except _BLOW_UPS as error:
            failure = [f"{type(error).__name__}: {error}"]
        else:
            row["seconds"] = seconds
            for label, score in scores.items():
                row[label] = _average(score(estimate, truth), label, len(truth), burn_in)
    notes = "\n".join(failure + list(dict.fromkeys(caught)))
    return row | {"diverged": bool(failure), "warned": bool(caught), "notes": notes}


def _as_estimate(result: Any, shape: tuple[int, ...]) -> Estimate:
    if isinstance(result, np.ndarray):
        mean = np.array(unmasked(result), float)
        result = Estimate(mean=mean[:, None] if mean.ndim == 1 else mean)
    if not isinstance(result, Estimate):
        raise ValueError(
            f"the method returned a {type(result).__name__}; expected an Estimate or an array"
        )
    if result.mean.shape != shape:
        raise ValueError(f"the estimate has shape {result.mean.shape}; the truth has {shape}")
    return result


def _standard_scores(
    estimate: Estimate, truth: Array, model: StateSpaceModel, burn_in: int
) -> dict[str, float]:
    error = (estimate.mean - truth)[burn_in:]
    with np.errstate(over="ignore", invalid="ignore"):
        if error.shape[1] == model.n:  # otherwise the angles' places are unknown
            error = model.dynamics.wrap(error)
        found = {"rmse": float(np.sqrt((error**2).mean(axis=1)).mean())}
    if not np.isfinite(found["rmse"]):
        raise FloatingPointError("the error is not finite")
    if (std := estimate.std) is not None:
        found["spread"] = float(spread(estimate)[burn_in:].mean())
        found["coverage"] = float(np.mean(np.abs(error) <= ndtri(0.975) * std[burn_in:]))
    return found


def _average(value: Any, label: str, steps: int, burn_in: int) -> float:
    values = as_array(value, f"score {label!r}", missing=True)
    if values.shape not in ((), (steps,)):
        raise ValueError(
            f"score {label!r} has shape {values.shape}; expected one number, or ({steps},)"
        )
    return float(values[burn_in:].mean() if values.ndim else values)
