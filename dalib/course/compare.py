"""What checks are made of: call a student's function, and compare an answer with the right one.

Each ``expect_*`` takes ``mistakes``, a mapping from a hint to the value that a usual mistake
gives. The hint of the first one that the answer matches is shown; otherwise ``hint`` is.
"""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from dalib.course.errors import CheckFailed, NotAnswered

__all__ = ["call", "expect_choice", "expect_close", "expect_formula"]

_MOST_ITEMS = 10**6  # taken from a generator, which may never end


def call(function: Callable[..., Any], *args: Any, returns: int = 1, case: str = "") -> Any:
    """Call a student's function on copies of ``args``; it must give ``returns`` values."""
    name = getattr(function, "__name__", "")
    name = f"`{name}`" if name.isidentifier() else "your function"
    if not callable(function):
        raise CheckFailed(f"the answer must be a function, not a {type(function).__name__}.")
    try:
        with np.errstate(all="ignore"):
            result = function(*copy.deepcopy(args))
    except NotImplementedError:
        raise NotAnswered(f"write the body of {name} and run its cell again.") from None
    except CheckFailed:  # from something that the check handed to the function
        raise
    except Exception as error:
        raise CheckFailed(
            f"{case} {name} raised {type(error).__name__}: {error}".lstrip()
        ) from error
    if result is ...:
        raise NotAnswered(f"write the body of {name} and run its cell again.")
    if result is None:
        raise CheckFailed(f"{name} returned nothing. Is its `return` missing?")
    if isinstance(result, Iterator):
        result = list(itertools.islice(result, _MOST_ITEMS))
    several = isinstance(result, tuple | list) or (isinstance(result, np.ndarray) and result.ndim)
    if returns > 1 and not (several and len(result) == returns):
        raise CheckFailed(f"{name} must return {returns} values, in the order stated.")
    return result


def as_numbers(value: Any, what: str) -> np.ndarray:
    """An answer as an array of finite floats, whichever library's array it came in."""
    if value is ...:
        raise NotAnswered(f"{what} is still `...`.")
    try:
        array = _dense(value)
        if array.dtype.kind == "c" and np.abs(array.imag).max() <= 1e-12 * np.abs(array).max():
            array = array.real  # as `eig` and `sqrtm` leave a real result
        if array.dtype.kind in "cSU":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise CheckFailed(f"{what} must be real numbers, not {value!r:.60}.") from None
    if not np.isfinite(array).all():
        raise CheckFailed(f"{what} holds NaN or infinity.")
    return array


def _dense(value: Any) -> np.ndarray:
    if sparse.issparse(value):
        return value.toarray()
    if isinstance(value, LinearOperator):
        return value @ np.eye(value.shape[1])
    return np.asarray(value)


def expect_close(
    got: Any,
    want: Any,
    what: str,
    *,
    rtol: float = 1e-7,
    mistakes: Mapping[str, Any] | None = None,
    hint: str = "",
) -> None:
    """Require ``got`` to equal ``want`` within ``rtol`` of the largest entry of ``want``.

    ``what`` starts the message, as in "for n = 3, p = 2 your gain". Axes of length one are
    ignored, so a column passes for a vector.
    """
    value = as_numbers(got, what)

    def matches(target: Any) -> bool:
        target = np.asarray(target, dtype=float)
        if value.squeeze().shape != target.squeeze().shape:
            return False
        error = np.abs(value.squeeze() - target.squeeze())
        return bool((error <= rtol * (np.abs(target).max() or 1.0)).all())

    if matches(want):
        return
    _name_mistake(matches, what, mistakes)
    if value.squeeze().shape != np.squeeze(want).shape:
        raise CheckFailed(f"{what} has shape {value.shape}, but should have {np.shape(want)}.")
    shown = f"is {value.item():.6g}, which is" if value.size == 1 else "is"
    if all(map(_is_rounded, value.ravel(), np.ravel(want).astype(float))) and (value % 1).any():
        raise CheckFailed(f"{what} {shown} too rough. Give more digits.")
    raise CheckFailed(f"{what} {shown} not right. {hint}".rstrip())


def expect_formula(
    got: Any,
    want: Any,
    what: str,
    *,
    symbols: Iterable[sp.Symbol] = (),
    mistakes: Mapping[str, Any] | None = None,
    hint: str = "",
) -> None:
    """Require a SymPy expression, or explicit matrix, to be equivalent to ``want``.

    Symbols are matched by name, whatever assumptions the student gave them. ``symbols`` lists
    any that the answer may use beyond those of ``want`` and ``mistakes``.
    """
    try:
        several = isinstance(got, list | tuple | np.ndarray)
        value = sp.ImmutableMatrix(got) if several else sp.sympify(got, strict=True)
    except (sp.SympifyError, TypeError, ValueError):
        raise CheckFailed(f"{what} must be a SymPy expression, not {got!r:.60}.") from None
    if not isinstance(value, sp.Expr):
        raise CheckFailed(f"{what} must be an expression. Give only the right-hand side.")
    targets = [sp.sympify(target) for target in (want, *(mistakes or {}).values())]
    known = {str(s): s for s in set(symbols).union(*(t.free_symbols for t in targets))}
    if strangers := sorted({str(s) for s in value.free_symbols} - set(known)):
        raise CheckFailed(
            f"{what} contains {', '.join(strangers)}. Write it in terms of "
            f"{', '.join(sorted(known)) or 'numbers'} alone."
        )
    value = value.xreplace({s: known[str(s)] for s in value.free_symbols})
    value = value.xreplace({f: sp.nsimplify(f, rational=True) for f in value.atoms(sp.Float)})

    def matches(target: Any) -> bool:
        return _equivalent(value, sp.sympify(target))

    if not matches(want):
        _name_mistake(matches, what, mistakes)
        raise CheckFailed(f"{what} is not equivalent to the right formula. {hint}".rstrip())


def expect_choice(got: Any, want: str, what: str, *, hints: Mapping[str, str]) -> None:
    """Require the option ``want``; ``hints`` has a reply to each of the other options."""
    choice = got.strip().strip("().").lower() if isinstance(got, str) else ""
    if choice == want:
        return
    if choice in hints:
        raise CheckFailed(f"{what} is {choice!r}. {hints[choice]}")
    options = ", ".join(repr(option) for option in sorted([want, *hints]))
    raise CheckFailed(f"{what} must be one of {options}, not {got!r:.60}.")


def _name_mistake(
    matches: Callable[[Any], bool], what: str, mistakes: Mapping[str, Any] | None
) -> None:
    for hint, value in (mistakes or {}).items():
        if matches(value):
            raise CheckFailed(f"{what} {hint}")


def _is_rounded(value: float, want: float) -> bool:
    """Whether ``value`` is ``want`` rounded to two or more significant digits."""
    return any(value == float(f"{want:.{digits}g}") for digits in range(2, 9))


def _equivalent(a: sp.Expr, b: sp.Expr) -> bool:
    """Compare at random rational points, to 30 digits: unlike ``simplify`` it always decides."""
    left, right = (list(e) if e.is_Matrix else [e] for e in (a, b))
    shapes = {tuple(side for side in getattr(e, "shape", ()) if side != 1) for e in (a, b)}
    if len(shapes) > 1:  # as with numbers, a row passes for a column
        return False
    rng = np.random.default_rng(0)
    symbols = sorted(a.free_symbols | b.free_symbols, key=str)
    for _ in range(8):
        point = {symbol: _draw(symbol, rng) for symbol in symbols}
        for u, v in zip(left, right, strict=True):
            u, v = (e.subs(point).doit().evalf(50) for e in (u, v))
            if not (u.is_finite and v.is_finite and abs(u - v) <= 1e-30 * (1 + abs(v))):
                return False
    return True


def _draw(symbol: sp.Symbol, rng: np.random.Generator) -> sp.Rational:
    sign = 1 if symbol.is_nonnegative else -1 if symbol.is_nonpositive else rng.choice([-1, 1])
    if symbol.is_integer:
        return sp.Integer(int(sign * rng.integers(1, 9)))
    return sp.Rational(int(sign * rng.integers(100, 2500)), 1009)
