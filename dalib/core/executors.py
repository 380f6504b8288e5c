"""Running independent tasks here, or on the user's executor."""

import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dalib.core.cycle import with_progress
from dalib.core.inputs import as_flag

Result = TypeVar("Result")


def as_executor(executor: Any) -> Executor | None:
    """An executor, or ``None`` for this thread."""
    if executor is None or isinstance(executor, Executor):
        return executor
    hint = ": pass client.get_executor(pure=False)" if hasattr(executor, "get_executor") else ""
    raise ValueError(
        f"executor is a {type(executor).__name__}; expected a concurrent.futures.Executor{hint}"
    )


def require_sendable(value: Any, name: str, executor: Executor | None) -> None:
    """Refuse what a process pool could not send. Other executors have rules of their own."""
    if not isinstance(executor, ProcessPoolExecutor):
        return
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(
            f"{name} cannot be pickled, so cannot reach another process ({error}). Replace lambdas "
            "and nested functions by functions at the top level of a module, or functools.partial "
            "of them; or use threads, or Dask, which can send lambdas"
        ) from error


def run_all(
    tasks: Sequence[Callable[[], Result]],
    executor: Executor | None,
    progress: bool = False,
    done: dict[int, Result] | None = None,
) -> list[Result]:
    """Each task's result, in order. The first error cancels the tasks that have not started.

    ``done`` gathers the results by index, also when there is an error, and spares those tasks.
    """
    done = {} if done is None else done
    waiting = [i for i in range(len(tasks)) if i not in done]
    if executor is None:
        for i in with_progress(waiting, progress):
            done[i] = tasks[i]()
    else:
        _submit({i: tasks[i] for i in waiting}, executor, progress, done)
    return [done[i] for i in range(len(tasks))]


def _submit(
    tasks: dict[int, Callable[[], Result]],
    executor: Executor,
    progress: bool,
    done: dict[int, Result],
) -> None:
    as_flag(progress, "progress")  # before any task is sent
    futures = {}
    try:
        # Tasks carry their own arguments, which Dask would otherwise search and rebuild.
        for i, task in tasks.items():
            futures[i] = executor.submit(partial(_under, np.geterr(), task))
        for i in with_progress(futures, progress):
            done[i] = futures[i].result()
    except BaseException as error:
        for i, future in futures.items():
            if not future.cancel() and future.done() and future.exception() is None:
                done[i] = future.result()
        if isinstance(error, BrokenProcessPool):
            error.add_note(
                "A worker crashed, or could not import what it was sent. Functions defined in a "
                "notebook belong in a module, and a script needs if __name__ == '__main__'."
            )
        raise


def _under(errors: Any, task: Callable[[], Result]) -> Result:
    """Treat overflow as the caller does, which another thread or process would not."""
    with np.errstate(**errors):
        return task()
