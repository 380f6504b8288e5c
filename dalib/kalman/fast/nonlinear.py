"""A short cut in the extended and unscented filters, for the rows that need no special care.

With a few variables the time goes on calls rather than arithmetic, so this makes few of them.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy.linalg import lapack

from dalib.core.cycle import Shapes
from dalib.core.inputs import Array, Matrix, Vector
from dalib.core.matrix_algebra import LOG_2PI, axes, safe_cholesky
from dalib.core.model import StateSpaceModel

# While det S is below this multiple of det R, no variance shrinks by more, and round-off is mild.
_LOG_MILD = math.log(1e5)

# A row's outputs are kept end to end: the vectors, then the matrices or their diagonals.
_VECTORS = ("mean", "forecast_mean", "log_likelihood_terms")
_MATRICES = ("cov", "forecast_cov", "innovation_cov", "gain")
_DIAGONALS = ("var", "forecast_var", "innovation_var")
_RECORD = "the estimate"


Belief = tuple[Vector, Matrix]
Outcome = tuple[Belief, dict[str, Any]]


class ShortCuts(Protocol):
    """What the short cut asks of a way of making a model linear."""

    model: StateSpaceModel

    def predict(self, x: Vector, P: Matrix, k: int) -> Belief:
        """The forecast alone, by the shortest way."""

    def observe(self, x: Vector, L: Matrix, y: Vector, k: int) -> tuple[Vector, Matrix]:
        """Given P = L Lᵀ and additive noise: d, and F with S = Fᵀ F + R that starts with (H L)ᵀ."""


def packed_step(
    method: ShortCuts,
    careful: Callable[[Vector, Matrix, Vector, int], Outcome],
    y: Array,
    shapes: Shapes,
    inflation: float,
) -> tuple[
    Callable[[Belief, int], Outcome], Shapes, Callable[[dict[str, Array]], dict[str, Array]]
]:
    """A step, the shapes of what it keeps, and the function that turns those into ``shapes``.

    The analysis ``careful(xf, Pf, y, k)`` takes the rows with gaps, and the hard ones.
    """
    model, predict, observe = method.model, method.predict, method.observe
    n, constant, full = model.n, model.p * LOG_2PI, "cov" in shapes
    names = _VECTORS + (_MATRICES if full else _DIAGONALS)
    wrap = model.dynamics.wrap if model.dynamics.angles else None
    noise = [_noise(model.R.matrix(k)) for k in range(model.R.steps or 1)]
    additive = model.observation.noise is None
    ordinary = (~np.isnan(y).any(axis=1) & np.isfinite([z for _, z in noise]) & additive).tolist()

    def step(belief: Belief, k: int) -> Outcome:
        xf, Pf = predict(belief[0], belief[1], k)
        if ordinary[k] and (result := analyse(xf, Pf, k)):
            return result
        belief, outputs = careful(xf, Pf, y[k], k)
        record = np.concatenate([outputs[name] for name in names], axis=None)
        return belief, {_RECORD: record, "innovation": outputs["innovation"]}

    def analyse(xf: Vector, Pf: Matrix, k: int) -> Outcome | None:
        root_R, limit = noise[k % len(noise)]
        L = axes(Pf)
        d, F = observe(xf, L, y[k], k)
        G = np.concatenate((F, root_R))
        S = G.T.dot(G)
        Kt, log_det, misfit = _solve(S, L.dot(F[:n]).T, d)
        if not (log_det < limit and misfit < math.inf):
            return None
        errors = G.dot(Kt)  # becomes a square root of the Joseph form
        errors[:n] -= L.T
        x, P = xf + d.dot(Kt), errors.T.dot(errors)
        if wrap:
            x = wrap(x)
        if inflation != 1:
            P *= inflation**2
        fit = [-0.5 * (misfit + log_det + constant)]
        if full:
            record = np.concatenate((x, xf, fit, P.ravel(), Pf.ravel(), S.ravel(), Kt.T.ravel()))
        else:
            record = np.concatenate((x, xf, fit, P.diagonal(), Pf.diagonal(), S.diagonal()))
        return (x, P), {_RECORD: record, "innovation": d}

    ends = np.cumsum([math.prod(shapes[name]) for name in names])

    def unpack(kept: dict[str, Array]) -> dict[str, Array]:
        for name, part in zip(names, np.split(kept.pop(_RECORD), ends[:-1], axis=1), strict=True):
            kept[name] = part.reshape(len(part), *shapes[name])
        for name, matrix in zip(_DIAGONALS, _MATRICES, strict=False):
            var = np.diagonal(kept[matrix], axis1=1, axis2=2) if full else kept[name]
            kept[name] = np.maximum(var, 0.0)
        return kept

    packed = {_RECORD: (int(ends[-1]),), "innovation": shapes["innovation"]}
    return step, packed, unpack


def _solve(S: Matrix, B: Matrix, d: Vector) -> tuple[Matrix, float, float]:
    """S⁻¹ B, log det S and dᵀ S⁻¹ d. The last two are not both finite if S is unfit."""
    if len(d) == 1:
        s, innovation = S.item(), d.item()
        return B / s, math.log(s), innovation * innovation / s
    root, X, failed = lapack.dposv(S, B, 1)
    if failed:
        return X, math.nan, math.nan
    white = lapack.dtrtrs(root, d, 1)[0]
    return X, 2 * sum(map(math.log, root.diagonal().tolist())), float(white.dot(white))


def _noise(R: Matrix) -> tuple[Matrix, float]:
    """U with Uᵀ U = R, and the largest log det S for which the short cut is safe."""
    if (root := safe_cholesky(R)) is None:
        return R, -math.inf
    return root.T.copy(), _LOG_MILD + 2 * float(np.log(root.diagonal()).sum())
