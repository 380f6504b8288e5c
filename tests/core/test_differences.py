"""Finite differences, against exact derivatives, in every method that takes them."""

import math
import warnings
from functools import partial

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dalib as da
from tests.test_every_method import METHODS

pytestmark = pytest.mark.filterwarnings("error::dalib.ResultWarning")
seeded = settings(max_examples=4, deadline=None, derandomize=True, database=None)
MAP = np.array([5e5, 5.2e6])
Y = np.array([[0.9, 0.2], [0.4, -0.3], [0.1, 0.5]])


def single_steps(model, y):
    return da.extended_analysis(model, da.extended_forecast(model, model.prior), y[0])


NAMES = ["extended", "iterated", "extended_smoother", "reduced rank", "mlef", "envar4d"]
NAMES += ["hybrid_var3d", "var4d_ensemble", "var3d", "var4d", "weak var4d"]
DIFFERENCING = {name: METHODS[name] for name in NAMES} | {"single steps": single_steps}
every_method = pytest.mark.parametrize("method", DIFFERENCING.values(), ids=DIFFERENCING)


def swing(x):
    return np.array([x[0] + 0.1 * x[1], 0.9 * x[1] - 0.3 * np.sin(x[0])])


def swing_slopes(x):
    return np.array([[1, 0.1], [-0.3 * np.cos(x[0]), 0.9]])


def sensor(x):
    return np.array([np.tanh(x[0]) + x[0], np.sin(x[1])])


def moved(origin=0.0, unit=1.0, ode=False, var=(0.3, 0.2)):
    """One problem, whose state starts at zero, written for z = origin + unit x."""
    rate = lambda z: unit * (swing((z - origin) / unit) - (z - origin) / unit)  # noqa: E731
    dynamics = da.models.runge_kutta(rate, dt=1.0) if ode else lambda z: z + rate(z)
    prior = da.Gaussian(origin + np.zeros(2), unit**2 * np.array(var))
    Q = unit**2 * np.full(2, 0.01)
    return da.StateSpaceModel(dynamics, lambda z: sensor((z - origin) / unit), Q, 0.5, prior)


@every_method
@seeded
@given(origin=st.tuples(*[st.floats(-1e7, 1e7)] * 2), ode=st.booleans())
@example(origin=MAP, ode=False)
def test_a_shift_of_origin_changes_nothing(method, origin, ode):
    shifted = method(moved(np.array(origin), ode=ode), Y).mean - origin
    assert_allclose(shifted, method(moved(ode=ode), Y).mean, atol=1e-4)


@every_method
@seeded
@given(powers=st.tuples(*[st.integers(-12, 12)] * 2), ode=st.booleans())
@example(powers=(-9, 9), ode=True)
def test_units_at_a_zero_state_change_nothing(method, powers, ode):
    unit = 10.0 ** np.array(powers)
    scaled = method(moved(unit=unit, ode=ode), Y).mean / unit
    assert_allclose(scaled, method(moved(ode=ode), Y).mean, atol=1e-6)


def augmented(model, y, unit):
    def build(theta):
        step = lambda z: model.dynamics(z) + unit * np.sin(theta / unit)  # noqa: E731
        return model.replace(dynamics=step)

    return da.extended_kalman_filter(da.augment(build, da.Gaussian(0, unit**2)), y).mean[:, :2]


def noisy(model, y, unit):
    step = da.Operator(lambda z, w: model.dynamics(z) + unit * np.tanh(w / unit), noise=2)
    return da.extended_kalman_filter(model.replace(dynamics=step), y).mean


OTHERS = {
    "augment": augmented,
    "noise": noisy,
    "nudging": lambda m, y, u: da.nudging(m, y, 0.2 * u**2).mean,
    "control": lambda m, y, u: da.variational.optimal_control(m, y, U=0.1 * u**2).trajectory,
    "var4d": lambda m, y, u: da.var4d(m, y).mean,
}


@pytest.mark.parametrize("method", OTHERS.values(), ids=OTHERS)
@seeded
@given(power=st.integers(-12, 12), shift=st.floats(-5e6, 5e6), ode=st.booleans(), v=st.booleans())
@example(power=-9, shift=0.0, ode=True, v=False)
def test_origin_and_units_elsewhere_and_with_a_known_variable(method, power, shift, ode, v):
    unit, options = 10.0**power, {"ode": ode, "var": (0.3, 0.2 * v)}
    found = method(moved(shift * unit, unit, **options), Y, unit) / unit - shift
    assert_allclose(found, method(moved(**options), Y, 1.0), atol=1e-4)


@seeded
@given(power=st.integers(-12, 12), shift=st.floats(-5e6, 5e6), known=st.booleans())
@example(power=-9, shift=0.0, known=True)
def test_sensitivity_in_any_frame(power, shift, known):
    model = moved(shift * 10.0**power, 10.0**power, var=(0, 0) if known else (1, 1))
    exact = np.linalg.matrix_power(swing_slopes([0, 0]), 3)[0]
    assert_allclose(da.variational.sensitivity(model, [1, 0], 3).initial, exact, atol=1e-5)


def test_beacons_in_map_coordinates():
    beacons = np.array([[0, 0], [30, 0], [0, 30]])
    ranges = lambda z: np.linalg.norm(z - MAP - beacons, axis=1)  # noqa: E731
    exact = da.Operator(ranges, jacobian=lambda z: (z - MAP - beacons) / ranges(z)[:, None])
    model = da.StateSpaceModel(1, ranges, 0.01, 0.01, da.Gaussian(MAP + np.array([10, 8]), 1))
    y = [ranges(MAP + np.array([11, 7]))] * 3
    right = da.extended_kalman_filter(model.replace(observation=exact), y)
    assert_allclose(da.extended_kalman_filter(model, y).mean, right.mean, rtol=0, atol=1e-6)


def test_runge_kutta_at_zero_in_small_units():
    u, M = 1e-6, sum((-0.5) ** i / math.factorial(i) for i in range(5))
    step = da.models.runge_kutta(lambda x: -u * np.sin(x / u), dt=0.5)
    model = da.StateSpaceModel(step, 1, 0, u**2, da.Gaussian(0, u**2))
    assert_allclose(da.extended_kalman_filter(model, [u]).mean, u * M**2 / (1 + M**2), rtol=1e-8)


@every_method
def test_a_rounded_function_gives_what_the_exact_one_does(method):
    line = lambda x: 0.9 * x + 1.23  # noqa: E731
    exact = da.StateSpaceModel(line, lambda x: x, 0.01, 1, da.Gaussian(12.3, 4))
    rounded = exact.replace(dynamics=lambda x: line(x).round(3), observation=lambda x: x.round(3))
    y = np.full((3, 1), 14.3)
    with warnings.catch_warnings(action="ignore", category=da.ConvergenceWarning):
        found = method(rounded, y)  # its cost is a staircase too
    assert_allclose(found.mean, method(exact, y).mean, atol=0.01)


def test_a_rounded_tendency_and_a_rounded_parameter():
    def run(cut):
        def build(theta):
            step = da.models.runge_kutta(lambda x: cut(-0.3 * x), 0.5)
            return da.StateSpaceModel(step, 1, 0.01, 1, da.Gaussian(2, 1), forcing=cut(theta))

        return da.extended_kalman_filter(da.augment(build, da.Gaussian(1, 1)), [4, 5, 6]).mean

    assert_allclose(run(partial(np.round, decimals=3)), run(np.asarray), atol=0.01)


ROUNDED = {
    "single": (lambda x: swing(x).astype(np.float32), 1e-3),
    "single input": (lambda x: swing(x.astype(np.float32)), 3e-3),
    "six digits": (lambda x: [float(f"{v:.6g}") for v in swing(x)], 2e-2),
    "three decimals": (lambda x: swing(x).round(3), 5e-2),
    "large output": (lambda x: swing(x) + 1e9, 1e-4),
}


@pytest.mark.parametrize(("f", "error"), ROUNDED.values(), ids=ROUNDED)
def test_the_slopes_of_rounded_functions(f, error):
    for x in np.random.default_rng(1).normal(0, 2, (40, 2)):
        assert_allclose(da.Operator(f).jacobian(x, scale=[0.3, 0.3]), swing_slopes(x), atol=error)


KNOTS = np.arange(-2.0, 3)
PIECEWISE = {
    "ramp": [0, 0, 0, 1, 2],
    "corner": [2, 1, 0, 1, 2],
    "dead zone": [-1, 0, 0, 0, 1],
    "table": [0, 3, 3, 4, -1],
    "constant": [7, 7, 7, 7, 7],
}


@pytest.mark.parametrize("values", PIECEWISE.values(), ids=PIECEWISE)
@pytest.mark.parametrize("origin", [0, 5e6])
@pytest.mark.parametrize("std", [0.01, 1, 30])
def test_kinks_and_flats_keep_their_own_slopes(values, origin, std):
    f = da.Operator(lambda x: np.interp(x - origin, KNOTS, values))
    slopes = np.r_[0, np.diff(values), 0]
    for x in [-2.5, -1.4, -0.997, -0.3, 0.2, 0.998, 1.004, 1.7]:
        right = slopes[np.searchsorted(KNOTS, x)]
        assert_allclose(f.jacobian([origin + x], scale=[std]), [[right]], atol=1e-5)
    for i, x in enumerate(KNOTS):
        low, high = sorted(slopes[i : i + 2])
        assert low - 1e-5 <= f.jacobian([origin + x], scale=[std]).item() <= high + 1e-5


@pytest.mark.parametrize("f", [lambda x: x**3, lambda x: 1 + x**3, lambda x: x * abs(x), np.cos])
def test_a_stationary_point_is_no_fault(f):
    assert_allclose(da.Operator(f).jacobian([0], scale=[1]), 0, atol=1e-8)


def test_a_vague_prior_does_not_blur_the_slope():
    assert_allclose(da.Operator(np.sin).jacobian([0], scale=[1e8]), 1, rtol=1e-6)


def test_a_variable_that_is_known_exactly_may_be_a_switch():
    step = lambda x: [[0.5, 0.9][int(x[1])] * x[0], x[1]]  # noqa: E731
    model = da.StateSpaceModel(step, [[1, 0]], 0, 1, da.Gaussian([1, 1], [1, 0]))
    assert_allclose(da.extended_kalman_filter(model, [1]).forecast_var, [[0.81, 0]])


@pytest.mark.parametrize("method", [da.extended_kalman_filter, da.extended_smoother, da.var3d])
def test_a_jump_shows_one_warning_at_the_callers_line(method):
    model = da.StateSpaceModel(1, np.sign, 1, 1, da.Gaussian(0, 1))
    with pytest.warns(da.ResultWarning, match="differences of observation.*jacobian=") as seen:
        warnings.simplefilter("default")
        method(model, [0, 0, 0])
    assert [warning.filename for warning in seen] == [__file__]


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_check_costs_two_calls_whatever_the_size(vectorized):
    n, calls = 20, []
    step = da.Operator(lambda x: calls.append(1) or x + 0.1 * np.sin(x), vectorized=vectorized)
    model = da.StateSpaceModel(step, 1, 0.1, 1, da.Gaussian(np.ones(n), 1))
    da.extended_kalman_filter(model, np.ones((10, n)))
    assert len(calls) == 10 * (2 if vectorized else 1 + 2 * n + 2)


def test_many_variables_come_in_blocks():
    x, v = np.random.default_rng(0).normal(size=(2, 600))
    f = da.Operator(lambda x: np.sin(x) + np.roll(x, 1, axis=-1), vectorized=True)
    assert_allclose(f.tangent(x, v), np.cos(x) * v + np.roll(v, 1), atol=1e-7)
    assert_allclose(f.adjoint(x, v), np.cos(x) * v + np.roll(v, -1), atol=1e-7)


@pytest.mark.parametrize("f", [swing, ROUNDED["six digits"][0]])
def test_a_run_can_be_split_anywhere_and_repeated(f):
    model, y = moved().replace(dynamics=f), np.tile(Y, (2, 1))
    whole = da.extended_kalman_filter(model, y)
    for row in range(1, len(y)):
        start = da.extended_kalman_filter(model, y[:row]).final
        rest = da.extended_kalman_filter(model.replace(prior=start), y[row:])
        assert_allclose(rest.mean, whole.mean[row:], rtol=0, atol=1e-9)
    assert_array_equal(da.extended_kalman_filter(model, y).mean, whole.mean)
