"""The linear Kalman filter."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dalib.bayes.updates import analyse
from dalib.core.cycle import STORE_LESS, Shapes, cycle, gaussian_shapes, with_progress
from dalib.core.errors import DivergenceError
from dalib.core.estimate import Estimate
from dalib.core.gaussian import Gaussian, as_gaussian, computed_gaussian
from dalib.core.inputs import Array, Vector, as_engine, as_gain, as_option, as_vector
from dalib.core.memory import require_memory
from dalib.core.model import (
    StateSpaceModel,
    as_model,
    as_row,
    innovation,
    observations_for,
    require_linear,
)
from dalib.kalman.fast.linear import fast_filter
from dalib.kalman.forms.covariance import Form, GivenGain, Joseph, Serial, Short
from dalib.kalman.forms.information import Information
from dalib.kalman.forms.square_root import SquareRoot

FORMS: dict[str, Form] = {
    "joseph": Joseph(),
    "short": Short(),
    "serial": Serial(),
    "sqrt": SquareRoot(),
    "information": Information(),
}


def kalman_filter(
    model: StateSpaceModel,
    y: ArrayLike,
    *,
    form: str = "joseph",
    gain: ArrayLike | None = None,
    store: str = "all",
    progress: bool = False,
    engine: str = "auto",
) -> Estimate:
    """Estimate the state of a linear model from the observations up to each row.

    In equations::

        xᶠ = M xᵃ,    Pᶠ = M Pᵃ Mᵀ + Q
        d = y − H xᶠ,    S = H Pᶠ Hᵀ + R,    K = Pᶠ Hᵀ S⁻¹
        xᵃ = xᶠ + K d,    Pᵃ = (I − K H) Pᶠ (I − K H)ᵀ + K R Kᵀ

    Parameters
    ----------
    model : StateSpaceModel
        Its dynamics and observation must be linear maps.
    y : (T, p), (T,) when p is 1, or (batch, T, p)
        NaN marks an entry that was not observed. For a batch of independent series, each array of
        the result gains the batch axis, and ``final`` is a tuple.
    form : {"joseph", "short", "serial", "sqrt", "information"}
        How the covariance is updated. All agree in exact arithmetic.

        - ``"joseph"`` resists round-off, and is by far the fastest on long records and batches.
        - ``"short"`` is (I - K H) P, as in most textbooks. Round-off can ruin it.
        - ``"serial"`` decorrelates the observations and takes them one at a time.
        - ``"sqrt"`` carries a square root of P. Use it when variances differ by a factor of
          about 10¹² or more along directions that are not the variables themselves.
        - ``"information"`` adds inverse covariances, so R and the forecast covariance must be
          invertible. It alone accepts a prior with infinite variances. A variable that the data
          have not yet determined has an infinite variance, zero covariances and an arbitrary
          mean, and ``final`` is ``None`` while there is one. A row that observes something
          undetermined adds nothing to the log-likelihood.
    gain : (n, p) or (T, n, p), optional
        Use this gain in place of the optimal one. The covariances are then the true ones of that
        filter, by the Joseph formula, and there is no log-likelihood.
    store : {"all", "variances"}
        ``"variances"`` keeps no covariance matrices or gains, for long runs or large states.
    progress : bool
        Show a progress bar.
    engine : {"auto", "plain"}
        ``"plain"`` runs the equations one row at a time. ``"auto"`` computes all the gains first
        where it can, which is faster. The results agree to round-off.

    See Also
    --------
    rts_smoother, steady_state, extended_kalman_filter

    References
    ----------
    - Kalman (1960). A new approach to linear filtering and prediction problems. Journal of Basic
      Engineering 82.

    Examples
    --------
    >>> import dalib as da
    >>> model = da.StateSpaceModel(1, 1, Q=1, R=1, prior=da.Gaussian(0, 1))
    >>> estimate = da.kalman_filter(model, [3, 2])
    >>> estimate.mean.ravel(), estimate.var.ravel().round(3)
    (array([2., 2.]), array([0.667, 0.625]))
    >>> ignorant = model.replace(prior=da.Gaussian(0, np.inf))
    >>> da.kalman_filter(ignorant, [3], form="information").final
    <Gaussian with mean [3.] and std [1.]>
    """
    steps = FORMS[as_option(form, "form", FORMS)]
    rows = observations_for(model, y, batch=True, diffuse=form == "information")
    require_linear(model, "kalman_filter")
    shapes, gains = gaussian_shapes(model.n, model.p, store), None
    if gain is not None:
        if form != "joseph":
            raise ValueError(f"form is {form!r}; a given gain is scored only by form='joseph'")
        gains = as_gain(gain, model.n, model.p, steps=rows.shape[-2]).reshape(-1, model.n, model.p)
        steps = GivenGain(gains)
        del shapes["log_likelihood_terms"]
    quick = as_engine(engine) == "auto" and form == "joseph"
    if quick and (estimate := fast_filter(model, rows, gains, shapes, progress)):
        return estimate
    if rows.ndim == 2:
        return plain_filter(model, rows, steps, shapes, progress)
    return _each_series(model, rows, steps, shapes, progress)


def plain_filter(
    model: StateSpaceModel, y: Array, form: Form, shapes: Shapes, progress: bool = False
) -> Estimate:
    """The recursion as it is written, one row at a time."""

    def step(belief: tuple[Vector, Any], k: int) -> tuple[tuple[Vector, Any], dict[str, Any]]:
        x, spread = model.advance(belief[0], k), form.forecast(belief[1], model, k)
        d = innovation(model, y[k], x, k)
        analysis = form.analyse(
            x, spread, d, model.observation.jacobian(x, k), model.R.matrix(k), k
        )
        mean = model.dynamics.wrap(analysis.mean)
        reported = analysis._replace(mean=mean, cov=form.covariance(analysis.cov))
        return (mean, analysis.cov), reported.outputs(x, form.covariance(spread), d)

    diffuse = np.isinf(model.prior.var).any()
    return cycle(
        step,
        (model.prior.mean, form.start(model.prior)),
        len(y),
        shapes,
        lambda kept, belief: Estimate(**kept, final=form.belief(*belief)),
        remedy="Probably an unstable part of the state is not observed, or not corrected.",
        unbounded=[name for name in shapes if diffuse and name.endswith(("var", "cov"))],
        progress=progress,
    )


def _each_series(
    model: StateSpaceModel, y: Array, form: Form, shapes: Shapes, progress: bool
) -> Estimate:
    sizes = {name: (*y.shape[:2], *shape) for name, shape in shapes.items()}
    require_memory(sizes.values(), STORE_LESS)
    kept, final = {name: np.empty(size) for name, size in sizes.items()}, []
    for i in with_progress(range(len(y)), progress):
        try:
            run = plain_filter(model, y[i], form, shapes)
        except DivergenceError as error:
            raise DivergenceError(f"in series {i}, {error}", error.step, error.partial) from None
        final.append(run.final)
        for name, array in kept.items():
            array[i] = getattr(run, name)
    return Estimate(**kept, final=tuple(final))


def kalman_forecast(model: StateSpaceModel, belief: Gaussian, k: int = 0) -> Gaussian:
    """Carry a belief through the step of a linear model that arrives at row ``k``.

    Examples
    --------
    >>> import dalib as da
    >>> kalman_forecast(da.models.random_walk(Q=3), da.Gaussian(5, 1))
    <Gaussian with mean [5.] and std [2.]>
    """
    require_linear(as_model(model), "kalman_forecast")
    belief = as_gaussian(belief, "belief", model.n)
    P = Joseph().forecast(belief.cov, model, as_row(model, k))
    return computed_gaussian(model.advance(belief.mean, k), P)


def kalman_analysis(model: StateSpaceModel, belief: Gaussian, y: ArrayLike, k: int = 0) -> Gaussian:
    """Correct a forecast with the observations ``y`` (p,) of row ``k`` of a linear model.

    Examples
    --------
    >>> import dalib as da
    >>> kalman_analysis(da.models.random_walk(R=2), da.Gaussian(5, 2), y=7)
    <Gaussian with mean [6.] and std [1.]>
    """
    require_linear(as_model(model), "kalman_analysis")
    _, H, _, R = model.matrices(k)
    belief = as_gaussian(belief, "belief", model.n)
    d = innovation(model, as_vector(y, "y", model.p, missing=True), belief.mean, k)
    analysis = analyse(belief.mean, belief.cov, d, H, R)
    return computed_gaussian(model.dynamics.wrap(analysis.mean), analysis.cov)
