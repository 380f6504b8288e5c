"""How a check sees the way in which an answer was reached, where the statement demands one.

Nothing here reads the student's source or a clock, so a verdict is the same on every machine.
"""

import functools
import inspect
import math
import sys
import tracemalloc
from collections.abc import Callable
from contextlib import ExitStack
from types import FrameType
from typing import Any
from unittest import mock

import numpy as np

from dalib.course.compare import call
from dalib.course.errors import CheckFailed


class Counted:
    """A function that a check hands to the student, which counts its ``calls``.

    The count survives `call`'s copying of arguments. What runs inside is the check's own work, so
    `without` allows it.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.calls = function, 0

    def __call__(self, *args: Any, **options: Any) -> Any:
        self.calls += 1
        return self.function(*args, **options)

    def __deepcopy__(self, memo: Any) -> "Counted":
        return self


def without(function: Any, *banned: str | Callable[..., Any], hint: str = "") -> Any:
    """A student's function that is refused if it uses anything ``banned``, by default dalib.

    Each of ``banned`` is a package's name or a function written in Python. Its use is seen under
    any name and through any helper.
    """
    if not callable(function):
        return function  # `call` says what is wrong with it
    banned = banned or ("dalib",)
    packages = tuple(f"{item}." for item in banned if isinstance(item, str))
    codes = {inspect.unwrap(item).__code__ for item in banned if not isinstance(item, str)}

    @functools.wraps(function)
    def watched(*args: Any, **options: Any) -> Any:
        used: list[str] = []
        top = sys._getframe()

        def watch(frame: FrameType, event: str, _: Any) -> None:
            if event == "call" and not used:
                module = f"{frame.f_globals.get('__name__')}."
                if (frame.f_code in codes or module.startswith(packages)) and _asked(frame, top):
                    used.append(f"`{frame.f_code.co_qualname}` from {module.partition('.')[0]}")

        previous = sys.getprofile()
        sys.setprofile(watch)
        try:
            result = function(*args, **options)
        finally:
            sys.setprofile(previous)
        if used:
            advice = hint or "Write that step yourself."
            raise CheckFailed(f"your answer uses {used[0]}, which the exercise rules out. {advice}")
        return result

    return watched


def _asked(frame: FrameType | None, top: FrameType) -> bool:
    """Whether the student's code led to this frame, and not a function that the check gave it."""
    while frame is not None and frame is not top:
        if str(frame.f_globals.get("__name__")).startswith("dalib.course."):
            return False
        frame = frame.f_back
    return True


def peak_memory(function: Any, *args: Any, returns: int = 1, case: str = "") -> tuple[Any, int]:
    """`call` a student's function. Returns its result, and the most bytes that it held at once."""
    tracing = tracemalloc.is_tracing()
    tracemalloc.start()
    try:
        tracemalloc.reset_peak()
        before = tracemalloc.get_traced_memory()[0]
        result = call(function, *args, returns=returns, case=case)
        return result, tracemalloc.get_traced_memory()[1] - before
    finally:
        if not tracing:
            tracemalloc.stop()


def operations(function: Any, *args: Any, returns: int = 1, case: str = "") -> int:
    """`call` a student's function, and count the arithmetic that NumPy does on its arrays.

    The count is good for telling n² from n³, and no finer. It misses work on plain lists and
    inside SciPy, so it can let a slow answer pass but never refuses a quick one.
    """
    args = tuple(arg.view(_Tallied) if isinstance(arg, np.ndarray) else arg for arg in args)
    _Tallied.total = 0
    with ExitStack() as stack:
        for name in ("array", "asarray"):  # these would hand back an array that does not count
            stack.enter_context(mock.patch.object(np, name, _tallying(getattr(np, name))))
        call(function, *args, returns=returns, case=case)
    return _Tallied.total


def _tallying(convert: Callable[..., Any]) -> Callable[..., Any]:
    def converted(value: Any, *args: Any, **options: Any) -> Any:
        array = convert(value, *args, **options)
        ours = not str(sys._getframe(1).f_globals.get("__name__")).startswith(("numpy", "scipy"))
        return array.view(_Tallied) if ours and isinstance(value, _Tallied) else array

    return converted


def _as(kind: type, value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_as(kind, item) for item in value)
    return value.view(kind) if type(value) in (np.ndarray, _Tallied) else value


class _Tallied(np.ndarray):
    """An array that adds the cost of each operation to ``total``, as do those computed from it."""

    total = 0

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        return self._run(getattr(ufunc, method), ufunc.__name__, args, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return self._run(function, function.__name__, args, options)

    def dot(self, other: Any, out: Any = None) -> Any:
        return np.dot(self, other, out)

    @staticmethod
    def _run(function: Any, name: str, args: Any, options: Any) -> Any:
        args = _as(np.ndarray, tuple(args))
        result = function(*args, **{key: _as(np.ndarray, item) for key, item in options.items()})
        arrays = [item for item in (*args, result) if isinstance(item, np.ndarray)]
        cost = max((item.size for item in arrays), default=0)
        if name in ("matmul", "dot", "inner", "tensordot", "einsum"):
            # For sizes a×b, b×c and a×c, this is a b c.
            cost = max(cost, math.isqrt(math.prod(item.size for item in arrays[-3:])))
        elif name == "multi_dot":
            cost = max(cost * min(item.shape[0] for item in args[0][1:]), cost)
        elif name in ("inv", "pinv", "solve", "lstsq", "cholesky", "qr", "svd", "eig", "eigh"):
            cost += arrays[0].size * min(arrays[0].shape[-2:])
        _Tallied.total += cost
        return _as(_Tallied, result)
