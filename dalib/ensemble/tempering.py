"""The loop that both inversions share: run the members, then analyse with an inflated R."""

import warnings
from concurrent.futures import Executor
from typing import Any

import numpy as np

from dalib.core.covariance import as_covariance
from dalib.core.cycle import with_progress
from dalib.core.ensemble import Ensemble
from dalib.core.errors import DivergenceError, ResultWarning, StepFailed
from dalib.core.executors import as_executor
from dalib.core.gaussian import as_gaussian
from dalib.core.inputs import (
    Matrix,
    Seed,
    Vector,
    as_engine,
    as_flag,
    as_generator,
    as_option,
    as_vector,
    read_only,
)
from dalib.core.memory import require_memory
from dalib.ensemble.anomalies import rotated
from dalib.ensemble.forecast import first_members
from dalib.ensemble.localization import Localization, as_localization
from dalib.ensemble.result import Inversion
from dalib.ensemble.runs import as_forward, describe, run_members
from dalib.ensemble.schemes import SCHEMES, update
from dalib.ensemble.updates import join, split
from dalib.ensemble.whitening import Whitened, Whitener, split_outputs


def tempered(observed: Whitened, alpha: float) -> Whitened:
    """The whitened Y and d of the same observations, with R multiplied by ``alpha``."""
    Y, d, exact, size = observed
    root = alpha**0.5
    return Whitened(Y / root, d / root, exact, None if size is None else size / root)


def invert(
    prior: Any,
    y: Any,
    forward: Any,
    R: Any,
    factors: Vector,
    *,
    stop_at: float | None,
    inflation: float,
    members: int | None,
    scheme: str,
    rotate: bool,
    localization: Localization | None,
    on_failure: str,
    store: str,
    executor: Executor | None,
    rng: Seed,
    progress: bool,
    engine: str,
) -> Inversion:
    """Check the arguments, and make one update for each factor until the misfit is small enough."""
    if not isinstance(prior, Ensemble):
        as_gaussian(prior, "prior")
    values, generator = as_vector(y, "y", missing=True), as_generator(rng)
    seen, n, p = ~np.isnan(values), len(prior.mean), len(values)
    operator = as_forward(forward, prior.mean, p)
    local = as_localization(localization, n, p) is not None
    whiten = Whitener(as_covariance(R, "R", p), local=local)
    scheme, engine = as_option(scheme, "scheme", SCHEMES), as_engine(engine)
    drop = as_option(on_failure, "on_failure", ("raise", "drop")) == "drop"
    keep = as_option(store, "store", ("members", "final")) == "members"
    rotate, executor = as_flag(rotate, "rotate"), as_executor(executor)
    current = first_members(prior, members, generator)
    require_memory([(keep * len(factors) + 1, *current.shape)], 'pass store="final"')

    result: Inversion | None = None
    for j in with_progress(range(len(factors) + 1), progress):
        outputs, failures = run_members(operator, current, seen, executor)
        if failures:
            message = f"after {j} updates, {describe(failures, current)}"
            if not drop or len(current) - len(failures) < 2:
                advice = "Estimate the logarithms of positive parameters, or narrow the prior"
                advice += "" if drop else '; on_failure="drop" goes on without such members'
                cause = next(iter(failures.values()))
                raise DivergenceError(f"{message}. {advice}", j, result) from cause
            warnings.warn(f"{message}. They were dropped", ResultWarning, stacklevel=3)
            current, outputs = (np.delete(a, list(failures), axis=0) for a in (current, outputs))
        with np.errstate(all="ignore"):
            predicted, Y = split_outputs(operator, np.where(seen, outputs, 0.0))
            observed = whiten(predicted, Y, operator.wrap(values - predicted), 0)
            misfit = _misfit(observed, int(seen.sum()))
        result = _extended(result, Ensemble(current), outputs, misfit, keep)
        if observed is None or j == len(factors) or (stop_at is not None and misfit <= stop_at):
            break
        try:
            with np.errstate(all="ignore"):
                mean, X = split(current)
                weaker = tempered(observed, factors[j])
                step, X = update(X, weaker, scheme, localization, generator, engine)
                current = join(mean + step, inflation * (rotated(X, generator) if rotate else X))
            if not (np.isfinite(current).all() and np.isfinite(misfit)):
                raise StepFailed("it overflowed. Narrow the prior, or rescale the predictions")
        except (StepFailed, np.linalg.LinAlgError) as error:
            raise DivergenceError(f"update {j + 1} failed: {error}", j + 1, result) from error
    assert result is not None
    return result


def _misfit(observed: Whitened | None, count: int) -> float:
    if observed is None:
        return 0.0
    d = observed.d if observed.exact is None else observed.d[~observed.exact]
    return float(d @ d) / max(min(count, len(d)), 1)


def _extended(
    past: Inversion | None, members: Ensemble, outputs: Matrix, misfit: float, keep: bool
) -> Inversion:
    misfits, history = ([], ()) if past is None else (list(past.misfit), past.history)
    return Inversion(
        members,
        read_only(outputs),
        read_only(np.array([*misfits, misfit])),
        (*history, members) if keep else (),
    )
