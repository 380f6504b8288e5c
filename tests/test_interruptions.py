"""Any exception keeps the work done so far, and the run can be taken up again exactly."""

import inspect
import itertools
import os
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from subprocess import CalledProcessError

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dalib as da
from tests.stored_objects import arrays
from tests.test_long_runs import ENSEMBLE, FORMS, METHODS, MODEL, Y, run

M, H, _, _ = MODEL.matrices()
CRASH = partial(CalledProcessError, 1, "simulator")
ALL = {name: method for name, method in METHODS.items() if name not in FORMS} | {
    "extended_smoother": partial(da.extended_smoother, inflation=1.1, store="variances"),
    "unscented_smoother": da.unscented_smoother,
    "overlapping var4d": partial(da.var4d, window=3, shift=1, weak=True),
    "overlapping ienks": partial(da.iterative_ensemble_smoother, **ENSEMBLE, lag=3),
}
FROM_FINAL = [name for name in METHODS if name not in (*FORMS, "grid_filter")]


class Flaky:
    """The model's step, which raises ``error()`` the first time that ``when(x, k)`` holds."""

    def __init__(self, error=None, when=lambda x, k: k == 4):
        self.error, self.when = error, when

    def __call__(self, x, k):
        if self.error and self.when(x, k):
            error, self.error = self.error, None
            raise error()
        return x @ M.T

    def model(self, **options):
        step = da.Operator(self, jacobian=lambda x, k: M, timed=True, **options)
        return MODEL.replace(dynamics=step)


def stopped(error, call, *args, **options):
    with pytest.raises(type(error())) as caught:
        call(*args, **options)
    return caught.value


def assert_same(got, want):
    assert type(got) is type(want) and arrays(got).keys() == arrays(want).keys()
    for name, value in arrays(want).items():
        assert_array_equal(getattr(got, name), value, err_msg=name)


@pytest.mark.parametrize("error", [CRASH, KeyboardInterrupt], ids=["crash", "Ctrl-C"])
@pytest.mark.parametrize("name", ALL)
def test_a_stopped_run_keeps_its_rows_and_resumes_exactly(name, error):
    whole = run(ALL[name], Flaky().model(vectorized=True), Y, rng=0)
    stop = stopped(error, run, ALL[name], Flaky(error).model(vectorized=True), Y, rng=0)
    assert stop.step == len(stop.partial.mean) == 4
    assert_array_equal(stop.partial.forecast_mean, whole.forecast_mean[:4])
    before = pickle.loads(pickle.dumps(stop.partial))
    assert_same(stop.resume(), whole)
    assert_same(stop.partial, before)


@pytest.mark.parametrize("rng", [lambda: 0, lambda: np.random.default_rng(0)], ids=["seed", "own"])
@pytest.mark.parametrize("name", FROM_FINAL)
def test_the_partial_result_is_a_checkpoint(name, rng):
    whole, rng = run(ALL[name], Flaky().model(vectorized=True), Y, rng=0), rng()
    stop = stopped(CRASH, run, ALL[name], Flaky(CRASH).model(vectorized=True), Y, rng=rng)
    stop, rng = pickle.loads(pickle.dumps((stop, rng)))
    model = Flaky().model(vectorized=True).replace(prior=stop.partial.final)
    assert_allclose(run(ALL[name], model, Y[4:], rng=rng).mean, whole.mean[4:], rtol=1e-9)
    with pytest.raises(ValueError, match="another process"):
        stop.resume()


@pytest.mark.parametrize("name", sorted(set(ALL) - {"grid_filter"}))
@given(st.integers(0, 7), st.integers(0, 9))
def test_a_run_may_stop_at_any_call(name, row, call):
    def when(x, k, calls=itertools.count()):  # noqa: B008
        return k >= row and next(calls) >= call

    attempt = partial(run, ALL[name], Flaky(OSError, when).model(vectorized=True), Y, rng=0)
    try:
        result = attempt()
    except OSError as error:
        result = error.resume()
    assert_same(result, run(ALL[name], Flaky().model(vectorized=True), Y, rng=0))


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_a_real_interrupt():
    def press():
        os.kill(os.getpid(), signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        stop = stopped(KeyboardInterrupt, da.extended_kalman_filter, Flaky(press).model(), Y)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(stop.partial.mean) == 4 and ".resume()" in stop.__notes__[-1]


def interrupt_progress(monkeypatch, after):
    """Ctrl-C as the bar moves on, which reaches methods that call no function of the user's."""
    ticks = itertools.count()

    def bar(items):
        for item in items:
            if next(ticks) == after:
                raise KeyboardInterrupt
            yield item

    monkeypatch.setattr("tqdm.auto.tqdm", bar)


@pytest.mark.parametrize("variance", [1, np.inf])
@pytest.mark.parametrize(
    "method",
    [da.kalman_filter, partial(da.kalman_filter, form="sqrt"), da.rts_smoother],
    ids=["fast", "sqrt", "smoother"],
)
def test_a_linear_run_is_resumed(method, variance, monkeypatch):
    model = MODEL.replace(prior=da.Gaussian([0, 0], variance))
    interrupt_progress(monkeypatch, 5)
    stop = stopped(KeyboardInterrupt, method, model, Y, progress=True)
    done = len(stop.partial.mean)
    assert done >= 5
    assert_allclose(stop.partial.mean, da.kalman_filter(model, Y).mean[:done])
    assert_same(stop.resume(), method(model, Y))


def test_a_batch_is_resumed(monkeypatch):
    interrupt_progress(monkeypatch, 1)
    call = partial(da.kalman_filter, MODEL, [Y, 2 * Y], form="sqrt")
    assert_same(stopped(KeyboardInterrupt, call, progress=True).resume(), call())


FITS = {
    "em": partial(da.expectation_maximization, MODEL, Y, R="fixed", Q="diagonal", tolerance=1e-2),
    "direct": partial(
        da.maximum_likelihood, lambda r: MODEL.replace(R=r[0]), Y, [3], bounds=(0, 9)
    ),
    **{
        f.__name__: partial(f, MODEL.prior, [0.5, 1], np.sin, 1, members=6, rotate=True, rng=0)
        for f in (da.multiple_data_assimilation, da.ensemble_kalman_inversion)
    },
}


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_a_fit_or_an_inversion_is_resumed(fit, monkeypatch):
    interrupt_progress(monkeypatch, 3)
    stop, whole = stopped(KeyboardInterrupt, fit, progress=True), fit()
    assert type(stop.partial) is type(whole) and len(stop.partial.history) < len(whole.history)
    assert_same(stop.resume(), whole)


def test_an_inversion_goes_on_from_its_last_members(monkeypatch):
    invert = partial(da.ensemble_kalman_inversion, y=[0.5, 1], forward=np.sin, R=1, members=6)
    invert = partial(invert, scheme="stochastic", rng=0)
    interrupt_progress(monkeypatch, 3)
    final = stopped(KeyboardInterrupt, invert, MODEL.prior, progress=True).partial.final
    assert_allclose(invert(final, iterations=18).mean, invert(MODEL.prior).mean)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: da.simulate(model, 8, rng=0)[1],
        lambda model: da.variational.climatology(model, steps=8, rng=0).cov,
        lambda model: da.variational.sensitivity(model, [1, 0], 8).initial,
        lambda model: da.variational.optimal_control(model, Y, U=1).controls,
    ],
)
def test_whatever_else_runs_a_model_is_resumed(call):
    stop, whole = stopped(CRASH, call, Flaky(CRASH).model()), call(Flaky().model())
    resumed = stop.resume()
    held = (
        resumed
        if isinstance(resumed, tuple)
        else [getattr(resumed, "cov", None), *vars(resumed).values()]
    )
    assert stop.partial is not None and any(np.array_equal(part, whole) for part in held)


@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize("error", [CRASH, KeyboardInterrupt], ids=["crash", "Ctrl-C"])
def test_a_sweep_keeps_its_rows_and_repeats_none(error, threads):
    calls = []

    def method(model, y, rng):
        calls.append(None)
        if len(calls) == 4:
            raise error()
        return da.ensemble_kalman_filter(model, y, members=5, rng=rng)

    with ThreadPoolExecutor(1) as pool:
        sweep = partial(da.experiments.sweep, MODEL, method, steps=5, seeds=6)
        stop = stopped(error, sweep, executor=pool if threads else None)
        assert list(stop.partial["seed"][:3]) == [0, 1, 2]
        table = stop.resume()
    assert len(calls) == 7 or threads  # a task that was running at the time is not waited for
    assert_array_equal(table["rmse"], sweep()["rmse"])


DROPPING = {n: m for n, m in ALL.items() if "on_failure" in inspect.signature(m).parameters}
DETERMINISTIC = ["finite-size", "ensemble_smoother", "etkf4d"]
START = np.vstack([np.random.default_rng(0).normal(size=(5, 2)), [30, 30]])[[0, 1, 5, 2, 3, 4]]


def fragile(A, how):
    def f(x):
        if how == "raises" and (x > 25).any():
            raise CRASH()
        return np.where((x > 25).any(axis=-1, keepdims=True), np.nan, x @ A.T)

    return f


def test_every_filter_with_members_can_drop_one():
    filters = {method.func for method in DROPPING.values()}
    assert {da.ensemble_kalman_filter, da.particle_filter, da.hybrid_var3d, da.envar4d} < filters


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("how", ["raises", "nan"])
@pytest.mark.parametrize(
    ("name", "part"),
    [*itertools.product(DETERMINISTIC, ["dynamics", "observation"]), ("mlef", "dynamics")],
)
def test_dropping_a_member_is_like_starting_without_it(name, part, how, vectorized):
    operator = da.Operator(fragile(M if part == "dynamics" else H, how), vectorized=vectorized)
    model = MODEL.replace(Q=0, prior=da.Ensemble(START), **{part: operator})
    method = partial(ALL[name], y=Y, members=None, store="members")
    with pytest.raises((CalledProcessError, da.DivergenceError)):
        method(model)
    with pytest.warns(da.ResultWarning, match=f"1 failed member.*row 0.*{part} of member 2"):
        got = method(model, on_failure="drop")
    want = method(model.replace(prior=da.Ensemble(np.delete(START, 2, axis=0))))
    if name != "mlef":  # whose first estimate is the mean of all six
        assert_allclose(np.delete(got.members, 2, axis=1), want.members, atol=1e-9)
    assert np.isnan(got.members[:, 2]).all() and len(got.final.members) == 5


@pytest.mark.filterwarnings("ignore:the weights collapsed")
@pytest.mark.parametrize("name", DROPPING)
def test_a_member_may_fail_in_the_middle_of_a_run(name):
    model = Flaky(CRASH, lambda x, k, calls=itertools.count(): k == 5 and next(calls) == 3).model()  # noqa: B008
    with pytest.warns(da.ResultWarning, match="1 failed member.*CalledProcessError"):
        got = ALL[name](model, Y, on_failure="drop", store="members", rng=0)
    whole = ALL[name](Flaky().model(), Y, store="members", rng=0)
    assert_allclose(got.forecast_mean[:4], whole.forecast_mean[:4], atol=1e-12)
    if isinstance(got, da.particle.ParticleEstimate):
        assert got.weights[5, 3] == got.forecast_weights[5, 3] == 0
    else:
        assert len(got.final.members) == 4
        assert_allclose(np.nanmean(got.members, axis=1), got.mean, atol=1e-12)


def test_dropping_on_an_executor_and_too_many_failures():
    model = MODEL.replace(prior=da.Ensemble(START), dynamics=fragile(M, "raises"))
    method = partial(da.ensemble_kalman_filter, y=Y, on_failure="drop", rng=0)
    with ThreadPoolExecutor(2) as pool, pytest.warns(da.ResultWarning, match="dropped"):
        assert_array_equal(method(model, executor=pool).mean, method(model).mean)
    stop = stopped(CRASH, method, model.replace(prior=da.Ensemble(START[1:3])))
    assert "1 of the 2 members failed" in stop.__notes__[0] and stop.step == 0
    with pytest.raises(ValueError, match="on_failure is 'skip'"):
        method(model, on_failure="skip")
    with pytest.raises(ValueError, match="cannot fail for one alone"):
        da.particle_filter(model, Y, on_failure="drop", transition=lambda x, k, rng: x)
