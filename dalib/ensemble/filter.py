"""The ensemble Kalman filter."""

from concurrent.futures import Executor
from typing import Any

from numpy.typing import ArrayLike

from dalib.core.cycle import cycle
from dalib.core.inputs import Matrix, Seed, as_generator
from dalib.core.model import StateSpaceModel, observations_for
from dalib.core.sample import Ensemble
from dalib.ensemble.cycling import REMEDY, EnsembleCycle
from dalib.ensemble.forecast import first_members, on_executor
from dalib.ensemble.localization import Localization
from dalib.ensemble.result import EnsembleEstimate, ensemble_shapes


def ensemble_kalman_filter(
    model: StateSpaceModel,
    y: ArrayLike,
    *,
    members: int | None = None,
    scheme: str = "etkf",
    inflation: float | str = 1.0,
    rotate: bool = False,
    localization: Localization | None = None,
    additive: ArrayLike | None = None,
    relaxation: float = 0.0,
    relax_to: str = "spread",
    store: str = "variances",
    executor: Executor | None = None,
    rng: Seed = None,
    progress: bool = False,
) -> EnsembleEstimate:
    """Estimate the state from the observations up to each row, with an ensemble for a covariance.

    Each member takes the model's step with its own noise. After an analysis the anomalies are
    relaxed, inflated, perturbed and rotated, in that order. None of this happens at a row with no
    observation.

    Parameters
    ----------
    model : StateSpaceModel
        Its operators may be nonlinear, and need no derivatives. The observation error must be
        additive. Components of it with no variance are fitted exactly, by every scheme.
    y : (T, p), or (T,) when p is 1
        NaN marks an entry that was not observed.
    members : int
        The size N of the ensemble, which is drawn from the prior. Leave it out if the prior is an
        `Ensemble`: a run continued from ``final`` with the same generator matches an unbroken one.
    scheme : {"etkf", "stochastic", "denkf", "serial"}
        The symmetric transform, perturbed observations, the half gain, or one observation at a
        time. All move the mean with the ensemble's gain. The first and last give exactly the
        Kalman filter's covariance update.
    inflation : float or "finite-size"
        The factor, 1 or more, for the analysis anomalies. ``"finite-size"`` infers one for the
        forecast anomalies from each innovation (the EnKF-N), and cannot be localised.
    rotate : bool
        Mix the members at random, keeping their mean and covariance. This stops the deterministic
        schemes from leaving the spread to a few outliers.
    localization : Localization, optional
        With ``"etkf"`` each variable gets its own analysis (the LETKF). The other schemes taper
        the covariances. R must be diagonal and positive.
    additive : scalar, (n,) or (n, n), optional
        The covariance of centred noise added to the analysis members.
    relaxation : float
        How far, from 0 to 1, the analysis anomalies are taken back towards the forecast's.
    relax_to : {"spread", "anomalies"}
        Whether that applies to their standard deviations (RTPS) or to each member (RTPP).
    store : {"variances", "members", "all"}
        ``"members"`` also keeps the forecast and analysis ensembles. ``"all"`` adds their
        covariance matrices and the innovation's, which suits small problems only.
    executor : concurrent.futures.Executor, optional
        Steps the members as separate tasks. The random numbers stay the same.
    rng : seed or numpy.random.Generator
    progress : bool
        Show a progress bar.

    Examples
    --------
    >>> import dalib as da
    >>> model = da.StateSpaceModel(1, 1, Q=0, R=1, prior=da.Ensemble([[-1], [0], [1]]))
    >>> estimate = da.ensemble_kalman_filter(model, [4, 5])
    >>> estimate.mean.ravel().round(3), estimate.var.ravel().round(3)
    (array([2., 3.]), array([0.5  , 0.333]))
    """
    rows, generator = observations_for(model, y), as_generator(rng)
    advance = EnsembleCycle(
        on_executor(model, executor),
        generator,
        store=store,
        scheme=scheme,
        inflation=inflation,
        rotate=rotate,
        localization=localization,
        additive=additive,
        relaxation=relaxation,
        relax_to=relax_to,
    )
    start = first_members(model.prior, members, generator)

    def step(ensemble: Matrix, k: int) -> tuple[Matrix, dict[str, Any]]:
        outputs, _ = advance(ensemble, rows[k], k)
        return outputs["members"], outputs

    return cycle(
        step,
        start,
        len(rows),
        ensemble_shapes(len(start), model.n, model.p, store),
        lambda kept, ensemble: EnsembleEstimate(**kept, final=Ensemble(ensemble)),
        remedy=REMEDY,
        progress=progress,
    )
