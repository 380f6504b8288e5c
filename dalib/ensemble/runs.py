"""Runs of a black-box forward map, one for each member, any of which may fail."""

from concurrent.futures import BrokenExecutor, Executor
from typing import Any

import numpy as np

from dalib.core.executors import require_sendable
from dalib.core.failures import attempt_each
from dalib.core.inputs import Array, Matrix, Vector
from dalib.core.linear_map import is_linear_map
from dalib.core.model import bind
from dalib.core.operator import Operator

_SHAPE = "expected one prediction for each entry of y"


def as_forward(forward: Any, x: Vector, p: int) -> Operator:
    """The user's map from vectors like ``x`` to p predictions. A function is not yet called."""
    operator = forward
    if is_linear_map(forward) or (isinstance(forward, Operator) and forward.is_linear):
        operator, size = bind(forward, "forward", x)
        if size != p or (operator._linear and operator._linear.steps):
            raise ValueError(f"forward is {operator._linear}, but y has {p} entries; {_SHAPE}")
    elif not isinstance(forward, Operator):
        operator = Operator(forward)
    if operator.noise is not None:
        raise ValueError("forward has non-additive noise; expected R to describe an added error")
    return operator


def run_members(
    forward: Operator, members: Matrix, seen: Array, executor: Executor | None
) -> tuple[Matrix, dict[int, Exception]]:
    """The predictions (N, p), and what went wrong for each member whose run failed.

    A prediction for an entry that is not ``seen`` may be anything.
    """
    require_sendable(forward, "forward", executor)
    try:
        results = attempt_each(
            forward, [members], forward._vectorized or forward.is_linear, executor
        )
    except BrokenExecutor as error:  # reported as failed runs, so that earlier work is kept
        results = [error] * len(members)
    outputs, failures = np.full((len(members), len(seen)), np.nan), {}
    for i, result in enumerate(results):
        if isinstance(result, Exception):
            failures[i] = result
        elif result.shape != seen.shape:
            raise ValueError(f"forward returned shape {result.shape} for y {seen.shape}; {_SHAPE}")
        elif (bad := np.flatnonzero(seen & ~np.isfinite(result))).size:
            failures[i] = FloatingPointError(f"prediction {bad[0]} is {result[bad[0]]}")
        else:
            outputs[i] = result
    return outputs, failures


def describe(failures: dict[int, Exception], members: Matrix) -> str:
    """How many runs failed, and the parameters and cause of the first."""
    i, error = next(iter(failures.items()))
    values = np.array2string(members[i], precision=6, threshold=12)
    return (
        f"forward failed for {len(failures)} of {len(members)} members, first for member {i} "
        f"at {values} ({type(error).__name__}: {error})"
    )
