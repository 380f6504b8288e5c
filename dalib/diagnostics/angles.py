"""Differences and distances between states in which some variables are angles."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dalib.core.inputs import Array, as_count
from dalib.core.operator import Operator

Angles = Sequence[int] | None


def as_angles(value: Angles, estimate: Any, n: int) -> list[int]:
    """The variables that are angles; ``None`` is those that the estimate declares."""
    items: Any = getattr(estimate, "angles", ()) if value is None else value
    if np.ndim(items) != 1 or any(as_count(i, "an entry of angles", least=0) >= n for i in items):
        raise ValueError(f"angles is {items!r}; expected a sequence of state indices, 0 to {n - 1}")
    return sorted({int(i) for i in items})


def wrap(differences: Array, angles: list[int]) -> Array:
    """Differences of states (..., n), the short way round."""
    return Operator(1, angles=angles).wrap(differences) if angles else differences


def unwrap(members: Array, angles: list[int]) -> Array:
    """Members (T, N, n) with each angle moved by whole turns to lie about their mean direction."""
    if not angles:
        return members
    centre = np.zeros_like(members[:, :1])
    centre[..., angles] = np.angle(np.exp(1j * members[..., angles]).sum(axis=1, keepdims=True))
    offsets = members - centre
    return members - (offsets - wrap(offsets, angles))
