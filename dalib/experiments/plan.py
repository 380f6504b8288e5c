"""Lay out the runs of a sweep, and gather their rows."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from dalib.core.executors import as_executor, require_sendable, run_all
from dalib.core.inputs import as_count
from dalib.core.interruptions import restartable
from dalib.core.model import StateSpaceModel, as_model
from dalib.core.simulation import simulate
from dalib.experiments.runs import SCORES, draw_twin, naming, run
from dalib.experiments.settings import as_settings, combinations, fixed, taken
from dalib.experiments.table import Table

Function = Callable[..., Any]

_COLUMNS = ("method", "seed", *SCORES, "seconds", "runs", "diverged", "warned", "notes")


def sweep(
    model: StateSpaceModel | Function,
    methods: Function | Mapping[str, Function],
    settings: Mapping[str, Any] | None = None,
    *,
    steps: int,
    seeds: int | Iterable[int] = 5,
    burn_in: int = 0,
    truth: StateSpaceModel | Function | None = None,
    scores: Mapping[str, Function] | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Table:
    """Run methods × settings × seeds on twin experiments, and score each run against its truth.

    For seed s every method meets ``simulate(model, steps, rng=s)``, and one that takes ``rng``
    gets ``numpy.random.default_rng([s, 1])``, which is independent of it.

    Parameters
    ----------
    model : StateSpaceModel, or a function of settings that returns one
        What the methods are told.
    methods : function, or dict from names to functions
        Each is called as ``method(model, y, ...)``, and returns an `Estimate` or an array (T, n).
        Fix its other options with `functools.partial`.
    settings : dict, optional
        For each name, a list of values, or a dict from labels to values such as matrices. A
        setting goes to each of ``model``, ``truth`` and the methods that has an argument of that
        name, not yet fixed. A method is not repeated for a setting that cannot affect it.
    steps : int
        The rows of each experiment, T.
    seeds : int or list of int
        The seeds, or how many to take, counting from 0.
    burn_in : int
        The first rows, which are not scored.
    truth : StateSpaceModel or function, optional
        The model to simulate, if it is not ``model``; or ``truth(steps, rng, ...)``, which
        returns the true states (T, n) and the observations (T, p).
    scores : dict from names to functions, optional
        More columns. ``score(estimate, states)`` returns one number, or one for each row, (T,),
        which are averaged after the burn-in.
    executor : concurrent.futures.Executor, optional
        Takes each simulation and each run as a task. Only the times depend on it.
    progress : bool
        Show a progress bar for the simulations, then one for the runs.

    Returns
    -------
    Table
        One row for each run, ordered by method, then by each setting in turn, then by seed.
        A run that blows up is a row. Any other error stops the sweep, and names the run. That
        exception, like Ctrl-C, holds the finished rows as ``partial``; ``resume()`` does the rest.

    Examples
    --------
    >>> import dalib as da
    >>> walk = da.models.random_walk(Q=1, R=1)
    >>> methods = {"exact": da.kalman_filter, "EnKF": da.ensemble_kalman_filter}
    >>> table = da.experiments.sweep(walk, methods, {"members": [3, 30]}, steps=50, seeds=4)
    >>> table.where(method="EnKF")["members"]
    array([ 3,  3,  3,  3, 30, 30, 30, 30])
    >>> table.summary().where(method="exact")[["spread"]]
    method  members     spread
    exact         –  0.787 ± 0
    """
    steps, burn_in = as_count(steps, "steps"), as_count(burn_in, "burn_in", least=0)
    if burn_in >= steps:
        raise ValueError(f"burn_in is {burn_in}; expected fewer than the {steps} steps")
    seeds, executor, methods = _as_seeds(seeds), as_executor(executor), _as_methods(methods)
    scores = _as_functions({} if scores is None else scores, "scores")
    if clash := [name for name in scores if name in _COLUMNS or name.endswith("_se")]:
        raise ValueError(f"a score is named {clash[0]!r}, which the table needs for itself")
    measures = [*SCORES, *scores, "seconds"]
    reserved = [*_COLUMNS, *scores, *(f"{name}_se" for name in measures), "rng", "steps"]
    grid = as_settings({} if settings is None else settings, reserved)
    if not (truth is None or callable(truth) or isinstance(truth, StateSpaceModel)):
        raise ValueError(f"truth is a {type(truth).__name__}; expected a model or a function")

    of_model = taken(model, grid) if callable(model) else []
    of_truth = of_model if truth is None else taken(truth, grid) if callable(truth) else []
    of_method = {name: taken(method, grid, skip=2) for name, method in methods.items()}
    if idle := sorted(set(grid).difference(of_model, of_truth, *of_method.values())):
        raise ValueError(
            f"nothing takes the setting {idle[0]!r}; expected the name of an argument, not fixed "
            "by partial, of a method or of a function given as model or truth"
        )

    def values(labels: dict[str, Any], names: list[str]) -> dict[str, Any]:
        return {name: grid[name][labels[name]] for name in names}

    def key(labels: dict[str, Any], names: list[str]) -> tuple[Any, ...]:
        return tuple(labels[name] for name in names)

    models = {}
    for labels in combinations(grid, of_model):
        with naming(_describe("the model", labels)):
            built = as_model(model(**values(labels, of_model)) if callable(model) else model)
        models[key(labels, of_model)] = built
    parts = {"model": models, "truth": truth, "scores": scores, "settings": grid}
    for name, part in (parts | {f"method {name!r}": f for name, f in methods.items()}).items():
        require_sendable(part, name, executor)

    draws = {}
    for labels in combinations(grid, of_truth):
        if callable(truth):
            source = partial(truth, **values(labels, of_truth))
        else:
            source = partial(simulate, models[key(labels, of_model)] if truth is None else truth)
        for seed in seeds:
            name = _describe("the truth", labels | {"seed": seed})
            draws[key(labels, of_truth), seed] = partial(draw_twin, name, source, steps, seed)

    rows, tasks = [], []
    for name, method in methods.items():
        random = bool(taken(method, ["rng"], skip=2))
        for labels in combinations(grid, {*of_model, *of_truth, *of_method[name]}):
            for seed in seeds:
                rows.append({"method": name, **dict.fromkeys(grid), **labels, "seed": seed})
                task = partial(
                    run,
                    _describe(f"the run of {name!r}", labels | {"seed": seed}),
                    partial(method, **values(labels, of_method[name])),
                    models[key(labels, of_model)],
                    seed=seed if random else None,
                    burn_in=burn_in,
                    scores=scores,
                )
                tasks.append((task, (key(labels, of_truth), seed)))
    # One seed of everything comes first, so that a mistake in the last method shows early.
    order = sorted(range(len(tasks)), key=lambda i: i % len(seeds))
    drawn: dict[int, Any] = {}
    done: dict[int, dict[str, Any]] = {}

    def table() -> Table:
        finished = sorted((order[i], results) for i, results in done.items())
        return Table(
            [rows[i] | results for i, results in finished], ["method", *grid, "seed"], measures
        )

    def carry_on() -> Table:
        twins = dict(zip(draws, run_all([*draws.values()], executor, progress, drawn), strict=True))
        runs = [partial(tasks[i][0], twins[tasks[i][1]]) for i in order]
        run_all(runs, executor, progress, done)
        return table()

    return restartable(carry_on, lambda: table() if done else None)


def _describe(what: str, labels: Mapping[str, Any]) -> str:
    return what + " with" * bool(labels) + ",".join(f" {k}={v!r}" for k, v in labels.items())


def _as_seeds(seeds: Any) -> list[int]:
    if not np.iterable(seeds):
        return list(range(as_count(seeds, "seeds")))
    chosen = [as_count(seed, "a seed", least=0) for seed in seeds]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"seeds is {chosen}; expected one or more distinct seeds")
    return chosen


def _as_functions(given: Any, name: str) -> dict[str, Function]:
    if not isinstance(given, Mapping):
        raise ValueError(f"{name} is a {type(given).__name__}; expected a dict of functions")
    for label, function in given.items():
        if not isinstance(label, str) or not callable(function):
            raise ValueError(
                f"{name} maps {label!r} to a {type(function).__name__}; "
                "expected names, each mapped to a function"
            )
    return dict(given)


def _as_methods(given: Any) -> dict[str, Function]:
    if callable(given):
        given = {getattr(getattr(given, "func", given), "__name__", "method"): given}
    if not (methods := _as_functions(given, "methods")):
        raise ValueError("methods is empty; expected at least one")
    for name, method in methods.items():
        if "rng" in fixed(method):
            raise ValueError(
                f"method {name!r} fixes rng; leave it out, so that each seed has its own"
            )
        try:
            taken(method, (), skip=2)
        except ValueError as error:
            why = error.__cause__ or error
            raise ValueError(
                f"method {name!r} cannot be called as method(model, y): {why}"
            ) from None
    return methods
