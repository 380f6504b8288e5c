"""What a run leaves on the exception that stops it: its results so far, and a way to carry on."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

Result = TypeVar("Result")

_NOTE = "The exception's .partial holds the results so far, and its .resume() carries on."


class Resumption:
    """An exception's ``resume``. The live run is left behind when the exception is pickled."""

    def __init__(self, carry_on: Callable[[], Any] | None = None) -> None:
        self._carry_on = carry_on

    def __call__(self) -> Any:
        if self._carry_on is None:
            raise ValueError("this run was in another process; continue from partial.final instead")
        return self._carry_on()

    def __reduce__(self) -> tuple[Any, ...]:
        return Resumption, ()


def salvage(error: BaseException, so_far: Callable[[], Any], carry_on: Callable[[], Any]) -> None:
    """Give ``error`` its ``partial`` and ``resume``, in place of those of any run within this."""
    held = vars(error)
    held |= {"partial": None, "resume": Resumption(carry_on)}
    if _NOTE not in (notes := held.setdefault("__notes__", [])):
        notes.append(_NOTE)
    with suppress(Exception):  # the first failure is the one to report
        held["partial"] = so_far()


def then(run: Callable[[], Any], after: Callable[[Any], Result]) -> Result:
    """``after(run())``. If the run stops early, what it has done goes through ``after``."""
    try:
        result = run()
    except BaseException as error:
        if isinstance(resume := getattr(error, "resume", None), Resumption):
            salvage(error, partial(after, vars(error)["partial"]), partial(then, resume, after))
        raise
    return after(result)


def restartable(run: Callable[[], Result], so_far: Callable[[], Any] | None = None) -> Result:
    """``run()``, for work that is resumed by calling it again: it is quick, or keeps its place.

    Without ``so_far``, the partial result is that of the run within it, if there is one.
    """
    try:
        return run()
    except BaseException as error:
        within = getattr(error, "partial", None)
        salvage(error, so_far or (lambda: within), partial(restartable, run, so_far))
        raise
