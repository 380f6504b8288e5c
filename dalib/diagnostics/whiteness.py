"""Is each component of the innovation white noise of mean zero?"""

from typing import NamedTuple

import numpy as np
from scipy import special

from dalib.core.estimate import Estimate
from dalib.core.inputs import Array, as_count
from dalib.core.printing import brief
from dalib.diagnostics.innovations import (
    Components,
    Unavailable,
    as_components,
    as_level,
    in_series,
    require_reports,
    scaled_innovations,
)


class Significance(NamedTuple):
    """A test of each component.

    Attributes
    ----------
    statistic : (p,)
    p_value : (p,)
        The chance that an optimal filter gives a statistic at least as extreme.
    """

    statistic: Array
    p_value: Array


class Autocorrelation(NamedTuple):
    """The correlation of each component with its own past.

    Attributes
    ----------
    lags : (lags,)
        1, 2, ...
    values : (lags, p)
    band : (lags, p)
        For white noise each value lies within ± this, with the probability asked for.
    """

    lags: Array
    values: Array
    band: Array

    def __repr__(self) -> str:
        outside = np.count_nonzero(np.abs(self.values) > self.band)
        return (
            f"<Autocorrelation: {len(self.lags)} lags, {outside} of {self.values.size} values "
            f"outside the band; at lag 1 {brief(self.values[..., 0, :])}>"
        )


def autocorrelation(
    estimate: Estimate,
    lags: int = 10,
    *,
    level: float = 0.95,
    burn_in: int = 0,
    components: Components = None,
) -> Autocorrelation:
    """The sample autocorrelation of the standardized innovations, about their mean.

    Gaps are closed up: lag j pairs an innovation with the j-th earlier one *of that component*.
    What is left of white noise is white noise, so the band holds for any pattern of gaps.
    A method with no variances is judged on its raw innovations, for which the band is right only
    if their variance is steady.

    Parameters
    ----------
    estimate : Estimate
    lags : int
        The largest lag.
    level : float
        The probability that the band holds, at each lag separately.
    burn_in : int
        The number of rows to leave out at the start.
    components : int or sequence of int, optional
        The columns of ``y`` to look at; by default all.

    Examples
    --------
    >>> import dalib as da
    >>> never_learns = da.nudging(da.models.random_walk(), [1, -1, np.nan, 1, -1], gain=0)
    >>> autocorrelation(never_learns, lags=2).values.ravel()
    array([-0.75,  0.5 ])
    """
    quantile = special.ndtri((1 + as_level(level)) / 2)
    r, variance = _correlate(estimate, lags, burn_in, components)
    return Autocorrelation(np.arange(1, lags + 1), r, quantile * np.sqrt(variance))


def ljung_box(
    estimate: Estimate, lags: int = 10, *, burn_in: int = 0, components: Components = None
) -> Significance:
    """Test each component's autocorrelations at the lags 1 to ``lags`` together.

    For m innovations the statistic is m (m + 2) Σ r_j² / (m - j). For white noise it is close to
    chi-squared with ``lags`` degrees of freedom, provided that m is many times ``lags``. The
    parameters, and the treatment of gaps, are those of `autocorrelation`.

    Examples
    --------
    >>> import dalib as da
    >>> model = da.models.random_walk(Q=1, R=1)
    >>> _, y = da.simulate(model, 300, rng=0)
    >>> ljung_box(da.kalman_filter(model.replace(Q=0.01), y)).p_value < 1e-6
    array([ True])
    """
    r, variance = _correlate(estimate, lags, burn_in, components)
    statistic = (r**2 / variance).sum(axis=-2)
    return Significance(statistic, special.chdtrc(lags, statistic))


def allow_for_length(statistic: Array, lags: int, m: Array) -> Array:
    """Shrink the `ljung_box` statistics (..., p) of m innovations each, to suit chi-squared's tail.

    In a short record the statistic has a longer tail, and the worst of many components lies far
    out in it. The F distribution here was fitted to simulations of 12 to 400 innovations and up to
    40 lags. The published test stands where it raises at most twice its share of false alarms.
    """
    dof = (20 + m / 2) * max(1, 8 / lags)
    usual = 0.05 / 3 / statistic.shape[-1]
    matters = special.fdtrc(lags, dof, special.chdtri(lags, usual) / lags) > 2 * usual
    equivalent = special.chdtri(lags, special.fdtrc(lags, dof, statistic / lags))
    return np.where(matters, np.minimum(statistic, equivalent), statistic)


def bias(estimate: Estimate, *, burn_in: int = 0, components: Components = None) -> Significance:
    """Student's t test that each component of the standardized innovation has mean zero.

    The statistic is positive where the observations exceed their forecasts. The test takes the
    innovations to be white: a gain that is too low can fail it without any bias. The parameters
    are those of `autocorrelation`.

    Examples
    --------
    >>> import dalib as da
    >>> never_learns = da.nudging(da.models.random_walk(), [1, 3, np.nan], gain=0)
    >>> bias(never_learns).statistic
    array([2.])
    """
    anomalies, mean, m = _centre(estimate, burn_in, components, 2, "a test of the mean")
    t = mean / np.sqrt(np.nansum(anomalies**2, axis=-2) / (m * (m - 1)))
    return Significance(t, 2 * special.stdtr(m - 1, -np.abs(t)))


def varies(z: Array) -> Array:
    """Whether each column of (..., T, p) holds two different numbers."""
    return np.fmax.reduce(z, axis=-2) > np.fmin.reduce(z, axis=-2)


def _centre(
    estimate: Estimate, burn_in: int, components: Components, least: int, purpose: str
) -> tuple[Array, Array, Array]:
    """The chosen innovations less their means, the means, and the counts."""
    z = scaled_innovations(estimate, burn_in)
    chosen = as_components(components, z.shape[-1])
    z = z[..., chosen]
    m = (~np.isnan(z)).sum(axis=-2)
    require_reports(m, chosen, least, purpose)
    if (constant := ~varies(z)).any():
        *series, i = np.argwhere(constant)[0]
        raise Unavailable(
            f"the innovations of component {chosen[i]}{in_series(series)} are all equal, and "
            f"{purpose} needs them to vary; choose others with components="
        )
    mean = np.nansum(z, axis=-2) / m
    return z - mean[..., None, :], mean, m


def _correlate(
    estimate: Estimate, lags: int, burn_in: int, components: Components
) -> tuple[Array, Array]:
    """The autocorrelations (..., lags, p), and their variances for white noise."""
    lags = as_count(lags, "lags")
    z, _, m = _centre(estimate, burn_in, components, lags + 1, f"lags={lags}")
    gaps_last = np.argsort(np.isnan(z), axis=-2, kind="stable")
    z = np.nan_to_num(np.take_along_axis(z, gaps_last, axis=-2))
    z = np.ascontiguousarray(z.mT)
    sums = [np.vecdot(z[..., j:], z[..., :-j]) for j in range(1, lags + 1)]
    r = np.stack(sums, axis=-2) / np.vecdot(z, z)[..., None, :]
    m, j = m[..., None, :], np.arange(1, lags + 1)[:, None]
    return r, (m - j) / (m * (m + 2.0))
