"""Every test that a result allows, with one verdict."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dalib.core.estimate import Estimate
from dalib.core.inputs import Array, as_count
from dalib.core.model import StateSpaceModel
from dalib.diagnostics.consistency import Consistency, nees, nis
from dalib.diagnostics.innovations import Unavailable, as_estimate, as_level, scaled_innovations
from dalib.diagnostics.whiteness import Autocorrelation, autocorrelation, bias, ljung_box, varies


class Finding(NamedTuple):
    """One line of a `Summary`.

    Attributes
    ----------
    value : float
        For "bias" the t statistic, and for "whiteness" the autocorrelation at lag 1, of the
        component with the smallest p-value. For "NIS" and "NEES" the ratio.
    p_value : float
        For a test of several components, the smallest times their number. For "whiteness" it is
        that of `ljung_box`, which looks at every lag, so it does not follow from ``value``.
    component : int or None
        The one that ``value`` describes.
    """

    value: Any
    p_value: Any
    component: Any = None


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The health of a filter. Print it for a table of each test's statistic and p-value.

    Attributes
    ----------
    findings : dict of Finding
        Under "bias", "whiteness", "NIS" and "NEES", for the tests that were made.
    omitted : dict of str
        What could not be tested, and why.
    threshold : float
        The p-value below which a test fails.
    """

    findings: dict[str, Finding]
    omitted: dict[str, str]
    threshold: float
    # The Ljung-Box statistic and the correlations behind "whiteness", for a single series.
    _whiteness: tuple[float, Autocorrelation] | None = None

    @property
    def passed(self) -> Any:
        """Whether no test failed; for a batch, one answer for each series."""
        clear = np.all([f.p_value >= self.threshold for f in self.findings.values()], axis=0)
        return clear if clear.ndim else bool(clear)

    def __repr__(self) -> str:
        lines = [line for item in self.findings.items() for line in self._lines(*item)]
        lines += [f"Not tested, {name}: {why}." for name, why in self.omitted.items()]
        if np.ndim(self.passed):
            lines.append(f"{self.passed.sum()} of {len(self.passed)} series pass every test.")
        else:
            verdict = "No fault found" if self.passed else "A fault is likely"
            lines.append(f"{verdict} (a test fails below p = {self._p(self.threshold)}).")
        return "\n".join(textwrap.fill(line, 84, subsequent_indent=" " * 11) for line in lines)

    def _p(self, value: float) -> str:
        """A p-value, with enough digits that none prints like the threshold unless it equals it."""
        others = [f.p_value for f in self.findings.values() if f.p_value != self.threshold]
        digits = 2
        while any(f"{p:.{digits}g}" == f"{self.threshold:.{digits}g}" for p in others):
            digits += 1
        return f"{value:.{digits}g}"

    def _lines(self, name: str, finding: Finding) -> list[str]:
        fails = finding.p_value < self.threshold
        if np.ndim(fails):
            return [f"{name:<11}fails in {fails.mean():.1%} of the series"]
        label, neutral, below, above = _READINGS[name]
        value, fault, details = finding.value, above if finding.value > neutral else below, []
        if name == "whiteness" and self._whiteness:
            value, (lags, r, band) = self._whiteness
            label, sizes = f"chi2({len(lags)})", np.abs(r / band).ravel()
            # Lag 1 speaks of the gain only if it is itself outside its band.
            at, fault = (0, fault) if sizes[0] > 1 else (int(sizes.argmax()), "correlated")
            details = [f"{'':11}the correlation at lag {lags[at]} is {r[at, 0]:.2f}"]
        line = f"{name:<11}{label:<9}{value:6.2f}   p = {self._p(finding.p_value):<8} "
        if not fails:
            return [line + "passes"]
        where = "" if finding.component is None else f" (component {finding.component})"
        return [f"{line}FAILS: {fault}{where}", *details]


_READINGS = {
    "bias": ("t", 0, "forecasts too high", "forecasts too low"),
    "whiteness": ("lag 1", 0, "gain too high?", "gain too low?"),
    "NIS": ("ratio", 1, "underconfident", "overconfident"),
    "NEES": ("ratio", 1, "underconfident", "overconfident"),
}


def summary(
    estimate: Estimate,
    truth: ArrayLike | None = None,
    *,
    model: StateSpaceModel | None = None,
    lags: int = 10,
    level: float = 0.95,
    burn_in: int = 0,
) -> Summary:
    """Run `bias`, `ljung_box`, `nis` and, given the ``truth``, `nees`.

    The tests, and the components within a test, share the chance 1 - ``level`` of a false alarm
    equally (Bonferroni's rule). A test or a component that the result does not allow is left out
    with its reason. The parameters are those of the separate tests.

    Examples
    --------
    >>> import dalib as da
    >>> model = da.models.random_walk(Q=1, R=1)
    >>> _, y = da.simulate(model, 300, rng=0)
    >>> report = summary(da.kalman_filter(model.replace(Q=4, R=4), y))
    >>> [name for name, test in report.findings.items() if test.p_value < report.threshold]
    ['NIS']
    """
    as_estimate(estimate)
    lags, level = as_count(lags, "lags"), as_level(level)
    findings: dict[str, Finding] = {}
    omitted: dict[str, str] = {}

    def usable(name: str, least: int) -> list[int]:
        z = scaled_innovations(estimate, burn_in)
        enough = usable_components(z, least)
        why = f"fewer than {least} innovations, or all equal"
        if not enough:
            raise Unavailable(f"every component has {why}")
        if rest := sorted(set(range(z.shape[-1])) - set(enough)):
            shown = textwrap.shorten(", ".join(map(str, rest)), 40, placeholder=" ...")
            omitted[f"{name} of component{'s' * (len(rest) > 1)} {shown}"] = why
        return enough

    def mean() -> Finding:
        chosen = usable("bias", 2)
        return _worst(*bias(estimate, burn_in=burn_in, components=chosen), chosen)

    def whiteness() -> Finding:
        chosen = usable("whiteness", lags + 1)
        first = autocorrelation(estimate, 1, burn_in=burn_in, components=chosen).values[..., 0, :]
        test = ljung_box(estimate, lags, burn_in=burn_in, components=chosen)
        return _worst(first, test.p_value, chosen)

    tests: dict[str, Callable[[], Finding]] = {
        "bias": mean,
        "whiteness": whiteness,
        "NIS": lambda: _ratio(nis(estimate, burn_in=burn_in)),
    }
    if truth is not None:
        tests["NEES"] = lambda: _ratio(nees(estimate, truth, model=model, burn_in=burn_in))
    for name, test in tests.items():
        try:
            findings[name] = test()
        except Unavailable as reason:
            omitted[name] = str(reason)
    if not findings:
        raise Unavailable("nothing can be tested: " + "; ".join(dict.fromkeys(omitted.values())))
    behind = None
    if "whiteness" in findings and np.ndim(findings["whiteness"].component) == 0:
        worst: dict[str, Any] = {"burn_in": burn_in, "components": findings["whiteness"].component}
        statistic = float(ljung_box(estimate, lags, **worst).statistic[0])
        behind = statistic, autocorrelation(estimate, lags, level=level, **worst)
    return Summary(findings, omitted, (1 - level) / len(findings), behind)


def usable_components(z: Array, least: int) -> list[int]:
    """The columns of z (..., T, p) that vary and have ``least`` entries, in every series."""
    enough = ((~np.isnan(z)).sum(axis=-2) >= least) & varies(z)
    return [int(i) for i in np.flatnonzero(enough.reshape(-1, z.shape[-1]).all(axis=0))]


def _worst(values: Array, p_values: Array, chosen: list[int]) -> Finding:
    at = p_values.argmin(axis=-1)
    value = np.take_along_axis(values, at[..., None], axis=-1)[..., 0][()]
    return Finding(value, np.minimum(len(chosen) * p_values.min(axis=-1), 1), np.array(chosen)[at])


def _ratio(test: Consistency) -> Finding:
    return Finding(test.ratio, test.p_value)
