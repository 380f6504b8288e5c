"""Tests of derivatives: is the adjoint the tangent's transpose, and are both the true slope?"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dalib.core.inputs import (
    Array,
    Matrix,
    Seed,
    Vector,
    as_count,
    as_function,
    as_generator,
    as_vector,
)
from dalib.core.matrix_algebra import EPS
from dalib.core.operator import Operator

_STEPS = 10.0 ** -np.arange(1, 13)
_DIRECTIONS = 4
_ROUND_OFF = 1e-10  # what a long chain of exact operations may lose
_SLOPE = 1e-7  # the least error in a slope that is called a fault; differences themselves make less
_RESOLVED = 1e-4  # differences less certain than this decide nothing


@dataclass(frozen=True, repr=False, eq=False)
class Verdict:
    """The outcome of a test of derivatives. It prints its finding, and is true if it passed.

    Attributes
    ----------
    passed : bool
    error : float
        The relative disagreement, which has no units.
    message : str
    step_lengths, remainders : (12,) or None
        From a Taylor test: the lengths h, and the size of f(x + h d) − f(x) − h J d at each.
        On logarithmic axes the slope is 2 for a right derivative and 1 for a wrong one, until
        round-off takes over.
    """

    passed: bool
    error: float
    message: str
    step_lengths: Vector | None = None
    remainders: Vector | None = None

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return self.message


def dot_product_test(
    operator: Any, x: ArrayLike, k: int = 0, *, scale: ArrayLike | None = None, rng: Seed = 0
) -> Verdict:
    """Test that the adjoint is the transpose of the tangent: ⟨J dx, dy⟩ = ⟨dx, Jᵀ dy⟩.

    The two may share a mistake and still agree, which `taylor_test` finds. If the operator was
    given just one of its derivatives, the identity holds by construction, so the result is that of
    `taylor_test` instead.

    Parameters
    ----------
    operator : Operator, function or linear map
    x : (n,)
        A typical state. At a special one, such as zero, faulty terms may vanish.
    k : int
        The row, for an operator that changes with time.
    scale : scalar or (n,), optional
        The typical size of each variable; by default its size in ``x``. Give it if some entries of
        ``x`` are zero or nearly so, and the variables differ in units.
    rng : seed or numpy.random.Generator
        For the random directions. The default is a fixed seed, so that a verdict can be repeated.

    Examples
    --------
    >>> import dalib as da
    >>> dot_product_test(da.models.lorenz63(), [1, 2, 20]).passed
    True
    >>> shift = lambda x, dx: np.roll(dx, 1)  # its transpose rolls the other way
    >>> wrong = Operator(lambda x: np.roll(x, 1), tangent=shift, adjoint=shift)
    >>> dot_product_test(wrong, [1, 2, 3]).passed
    False
    """
    f, point, value, k = _entry(operator, x, k)
    sizes, random = _sizes(point, scale), as_generator(rng)
    if not f._has_two_derivatives():
        test = taylor_test(f, point, k=k, scale=sizes, rng=random)
        note = "The tangent and adjoint come from one source, so the Taylor test ran instead."
        return replace(test, message=f"{test.message}\n{note}")
    errors = []
    for _ in range(2):
        dx = _directions(sizes, random)
        forward = _finite(f.tangent(point, dx, k), "tangent", len(value))
        dy = _directions(1 / _nonzero(_rms(forward), np.abs(value)), random)
        backward = _finite(f.adjoint(point, dy, k), "adjoint", len(point))
        terms = _rms((forward * dy).ravel()) * len(value) ** 0.5
        terms += _rms((dx * backward).ravel()) * len(point) ** 0.5
        errors.append(_rms((dy @ forward.T - backward @ dx.T).ravel()) / (terms or 1.0))
        # Again, with each variable moved far enough to matter as much as the others.
        sizes = 1 / _nonzero(_rms(backward), 1 / sizes)
    error = float(max(errors))
    passed = error <= _ROUND_OFF
    finding = "is" if passed else "is not"
    return Verdict(
        passed,
        error,
        f"Dot-product test {'passed' if passed else 'FAILED'} (relative error {error:.0e}): "
        f"the adjoint {finding} the transpose.",
    )


def taylor_test(
    operator: Any, x: ArrayLike, k: int = 0, *, scale: ArrayLike | None = None, rng: Seed = 0
) -> Verdict:
    """Test an operator's tangent and adjoint, and its Jacobian if given, against the operator.

    Each must predict the change of the output along random directions as the step shrinks. The
    verdict uses central differences at the step where they are most certain, and finds relative
    errors down to about 10⁻⁷. Where no step gives a steady slope, the test is inconclusive and does
    not pass. It calls the operator about 100 times. The arguments are those of `dot_product_test`.

    Examples
    --------
    >>> taylor_test(Operator(np.sin, jacobian=lambda x: np.diag(np.cos(x))), [1, 2]).passed
    True
    >>> taylor_test(Operator(np.sin, jacobian=lambda x: np.diag(np.sin(x))), [1, 2]).passed
    False
    """
    f, point, value, k = _entry(operator, x, k)
    random = as_generator(rng)
    dx = _directions(_sizes(point, scale), random)
    above, below = _changes(lambda z: f.wrap(f(z, k) - value), point, dx, len(value))
    tangent = _finite(f.tangent(point, dx, k), "tangent", len(value))
    weights = 1 / _nonzero(_rms(tangent), np.abs(value))
    # Weighted sums of the outputs are scalar functions, whose gradients the adjoint gives.
    dy = _directions(weights, random)
    adjoint = dx @ _finite(f.adjoint(point, dy, k), "adjoint", len(point)).T
    slopes = _Slopes(above, below, np.abs(value))
    sums = _Slopes(above @ dy.T, below @ dy.T, np.abs(dy) @ np.abs(value))
    claims = {"tangent": (slopes, tangent), "adjoint": (sums, adjoint)}
    if f._jacobian is not None:
        claims["Jacobian"] = slopes, _finite(dx @ f._matrix(point, k).T, "jacobian", len(value))
    return _judge(claims, (above - _STEPS[:, None, None] * tangent) * weights)


def gradient_test(
    function: Callable[[Vector], Any],
    gradient: Callable[[Vector], Any],
    x: ArrayLike,
    *,
    scale: ArrayLike | None = None,
    rng: Seed = 0,
) -> Verdict:
    """The Taylor test of a scalar ``function(x)`` and its ``gradient(x)``, (n,).

    The other arguments are those of `dot_product_test`. The remainders have the function's units.

    Examples
    --------
    >>> gradient_test(lambda x: x @ x, lambda x: 2 * x, [1, 2]).passed
    True
    >>> gradient_test(lambda x: x @ x, lambda x: x, [1, 2])
    Taylor test FAILED (relative error 5e-01): the gradient is wrong.
    """
    as_function(function, "function")
    as_function(gradient, "gradient")
    point = as_vector(x, "x")
    value = as_vector(function(point.copy()), "function(x)", 1)
    dx = _directions(_sizes(point, scale), as_generator(rng))
    claim = dx @ as_vector(gradient(point.copy()), "gradient(x)", len(point))[:, None]
    above, below = _changes(lambda z: function(z) - value, point, dx, 1)
    slopes = _Slopes(above, below, np.abs(value))
    return _judge({"gradient": (slopes, claim)}, above - _STEPS[:, None, None] * claim)


class _Slopes:
    """Each output's slopes, by central differences at the step that suits that output best.

    The changes are (steps, directions, outputs). The derivative under test has no say in the
    choice, or a wrong one could pick a step at which it happens to fit.
    """

    def __init__(self, above: Array, below: Array, magnitude: Vector) -> None:
        h, outputs = _STEPS[:, None], np.arange(len(magnitude))
        slopes = (above - below) / (2 * h[..., None])
        drift = _rms(np.diff(slopes, axis=0), axis=1)
        doubt = np.maximum(drift[:-1], drift[1:]) + EPS * magnitude / h[1:-1]
        size = (_rms(np.maximum(np.abs(above), np.abs(below)), axis=1) / h)[1:-1]
        with np.errstate(all="ignore"):
            relative = np.nan_to_num(doubt / size, nan=np.inf, posinf=np.inf)
        best = relative.argmin(axis=0)
        constant = ~(above.any(axis=(0, 1)) | below.any(axis=(0, 1)))
        self.values = slopes[best + 1, :, outputs].T
        self.doubt, self.size = doubt[best, outputs], size[best, outputs]
        self.resolved = constant | (relative[best, outputs] <= _RESOLVED)

    def compare(self, claim: Matrix) -> tuple[float, bool]:
        """The largest relative error of the claimed slopes, and whether any is a fault."""
        gap, size = _rms(claim - self.values), np.maximum(self.size, _rms(claim))
        fault = self.resolved & (gap > 10 * self.doubt + _SLOPE * size)
        relative = gap / np.where(size > 0, size, 1)
        return float(relative.max(where=self.resolved, initial=0)), bool(fault.any())


def _judge(claims: dict[str, tuple[_Slopes, Matrix]], remainders: Array) -> Verdict:
    findings = {name: slopes.compare(claim) for name, (slopes, claim) in claims.items()}
    error = max(error for error, _ in findings.values())
    faulty = [name for name, (_, fault) in findings.items() if fault]
    names = faulty or list(claims)
    subject = f"the {' and '.join(names)} {'is' if len(names) == 1 else 'are'}"
    passed = not faulty and all(slopes.resolved.all() for slopes, _ in claims.values())
    if passed:
        message = f"passed (relative error {error:.0e}): {subject} right."
    elif faulty:
        message = f"FAILED (relative error {error:.0e}): {subject} wrong."
    else:
        error = np.inf
        message = (
            "inconclusive: no step gives a steady slope. The function may be noisy, chaotic or "
            "not smooth here; try another x or scale."
        )
    sizes = _rms(remainders.reshape(len(_STEPS), -1), axis=1)
    return Verdict(passed, error, f"Taylor test {message}", _STEPS.copy(), sizes)


def _changes(change: Callable[[Vector], Any], x: Vector, dx: Matrix, m: int) -> tuple[Array, Array]:
    """f(x + h d) − f(x) and f(x − h d) − f(x); NaN where a step leaves the function's domain."""
    table = np.full((2, len(_STEPS), len(dx), m), np.nan)
    for side, i, j in np.ndindex(table.shape[:3]):
        try:
            with np.errstate(all="ignore"):
                table[side, i, j] = change(x + (-1) ** side * _STEPS[i] * dx[j])
        except (ArithmeticError, ValueError):
            continue
    table[np.isinf(table)] = np.nan
    return table[0], table[1]


def _entry(operator: Any, x: ArrayLike, k: int) -> tuple[Operator, Vector, Vector, int]:
    f = operator if isinstance(operator, Operator) else Operator(operator)
    point, k = as_vector(x, "x"), as_count(k, "k", least=0)
    if f._linear is not None and k >= (steps := f._linear.steps or np.inf):
        raise ValueError(f"k is {k}, but operator has only {steps} steps, counted from 0")
    return f, point, as_vector(f(point, k), "operator(x)"), k


def _sizes(x: Vector, scale: ArrayLike | None) -> Vector:
    if scale is None:
        return _nonzero(np.abs(x), np.abs(x))
    sizes = as_vector(scale, "scale", len(x) if np.ndim(scale) else 1)
    if (sizes <= 0).any():
        raise ValueError(f"scale holds {sizes.min()}; expected positive sizes")
    return np.broadcast_to(sizes, x.shape)


def _nonzero(sizes: Vector, fallback: Vector) -> Vector:
    """Sizes, with each zero replaced by its fallback, or else by the largest size, or else by 1."""
    sizes = np.where(sizes > 0, sizes, fallback)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _directions(sizes: Vector, rng: np.random.Generator) -> Matrix:
    """Random directions in which no variable stays still."""
    shape = _DIRECTIONS, len(sizes)
    return sizes * rng.uniform(0.5, 1.5, shape) * rng.choice([-1, 1], shape)


def _finite(values: Matrix, name: str, size: int) -> Matrix:
    if values.shape[-1] != size:
        raise ValueError(f"{name} returned {values.shape[-1]} values at x; expected {size}")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} returned NaN or infinity at x; expected finite numbers")
    return values


def _rms(values: Array, axis: int = 0) -> Any:
    return np.hypot.reduce(values, axis=axis) / np.sqrt(values.shape[axis])
