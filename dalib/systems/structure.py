"""Observability and controllability of a model with constant matrices."""

from dataclasses import dataclass

import numpy as np

from dalib.core.inputs import Array, Locked, Matrix, read_only
from dalib.systems.model import LinearModel, constant_matrices, is_continuous
from dalib.systems.modes import split_modes
from dalib.systems.units import unit_rows


@dataclass(frozen=True, eq=False)
class Observability(Locked):
    """What the observations of a model can reveal.

    Attributes
    ----------
    observable : bool
        Whether observations without noise would determine the whole state.
    detectable : bool
        Whether every hidden mode decays.
    rank : int
        The rank of the observability matrix.
    hidden_modes : (n - rank,)
        The eigenvalues of the dynamics on the hidden subspace.
    hidden_directions : (n - rank, n)
        States that span that subspace: adding one to x₀ changes no observation.
    """

    observable: bool
    detectable: bool
    rank: int
    hidden_modes: Array
    hidden_directions: Matrix


@dataclass(frozen=True, eq=False)
class Controllability(Locked):
    """What the model error of a model can reach.

    Attributes
    ----------
    controllable : bool
        Whether the noise reaches every direction of the state.
    stabilizable : bool
        Whether every mode that it misses decays.
    rank : int
        The rank of the controllability matrix.
    noiseless_modes : (n - rank,)
        The eigenvalues of the modes that it misses.
    noiseless_combinations : (n - rank, n)
        Rows c that span the combinations ``c @ x`` which no noise ever enters.
    """

    controllable: bool
    stabilizable: bool
    rank: int
    noiseless_modes: Array
    noiseless_combinations: Matrix


def observability(model: LinearModel) -> Observability:
    """Find the modes of the dynamics that the observations never see.

    The answer does not depend on the units of any variable. In units that the model sets for
    itself, a coupling below 1e-11 of the size of the dynamics counts as none. A tiny entry that
    some choice of units makes large is a true coupling, so write zeros as exact zeros.

    Parameters
    ----------
    model : StateSpaceModel or ContinuousModel
        Its dynamics and observation must be constant matrices. Nothing else is used.

    Examples
    --------
    >>> import dalib as da
    >>> boat = da.models.constant_velocity(dimensions=1)
    >>> observability(boat).observable
    True
    >>> speed_only = observability(boat.replace(observation=[0, 1]))
    >>> speed_only.detectable, speed_only.hidden_directions
    (False, array([[1., 0.]]))
    """
    M, H, _, _ = constant_matrices(model, "observability", ("dynamics", "observation"))
    weights, seen, hidden, modes = split_modes(M, H, is_continuous(model, "observability"))
    return Observability(
        not hidden.size,
        bool((modes.fates < 0).all()),
        seen.shape[1],
        read_only(modes.values),
        _tidy(hidden, 1 / weights),
    )


def controllability(model: LinearModel) -> Controllability:
    """Find the modes of the dynamics that the model error never reaches.

    This is `observability` with Mᵀ for M and Q for H, and decides in the same way. To ask about
    controls that act through a matrix B, set Q to B Bᵀ.

    Parameters
    ----------
    model : StateSpaceModel or ContinuousModel
        Its dynamics and Q must be constant matrices. Nothing else is used.

    Examples
    --------
    >>> import dalib as da
    >>> boat = da.models.constant_velocity(dimensions=1)
    >>> controllability(boat.replace(Q=[0, 1])).controllable
    True
    >>> controllability(boat.replace(Q=[1, 0])).noiseless_combinations
    array([[0., 1.]])
    """
    M, _, Q, _ = constant_matrices(model, "controllability", ("dynamics", "Q"))
    weights, reached, missed, modes = split_modes(M.T, Q, is_continuous(model, "controllability"))
    return Controllability(
        not missed.size,
        bool((modes.fates < 0).all()),
        reached.shape[1],
        read_only(modes.values),
        _tidy(missed, 1 / weights),
    )


def _tidy(columns: Matrix, units: Array) -> Matrix:
    """Basis vectors as rows in the user's units, each with 1 as its largest entry."""
    rows = unit_rows(np.where(np.abs(columns) > 1e-15, columns, 0.0).T * units)
    return read_only(np.where(rows.max(axis=1, keepdims=True) < 1, -rows, rows) + 0.0)
