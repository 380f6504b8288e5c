"""Notebooks and pickles that were saved with the first release still work."""

import importlib
import inspect
import pickle
import re
import subprocess
import sys
from pathlib import Path
from pkgutil import resolve_name

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dalib as da
import dalib.course
from dalib.old_paths import MOVED
from tests import stored_objects

# Every import from inside a package that the released notebooks make.
RELEASED_IMPORTS = """
from dalib.bayes.grid import grid_analysis, grid_forecast
from dalib.bayes.updates import joseph_update, scalar_update
from dalib.diagnostics.lagged import steady_lags
from dalib.ensemble.tempering import tempered
from dalib.ensemble.updates import ensemble_gain, one_observation, serial_update, split
from dalib.ensemble.updates import stochastic_update, transform_update
from dalib.kalman.backward import rts_step
from dalib.kalman.forms import forecast_covariance, short_update
from dalib.kalman.information import information_update
from dalib.kalman.square_root import sqrt_forecast, sqrt_update
from dalib.kalman.systems.riccati import kalman_gain, score_gain
from dalib.kalman.tangents import tangent_dynamics, tangent_observation
from dalib.kalman.weighted_sums import sigma_points, weighted_moments
from dalib.models.integrator import step_adjoint, step_tangent
from dalib.particle.resampling import owners, systematic
from dalib.particle.weights import effective_size, reweight
from dalib.variational.hybrids.gauss_newton import gauss_newton_step
from dalib.variational.sensitivities import adjoint_sweep
from dalib.variational.window import Window
"""
RELEASED_ARGUMENTS = """
grid_analysis(mass,log_likelihood) grid_forecast(mass,transition) joseph_update(x,P,d,H,R)
scalar_update(P,h,r) steady_lags(P,K,M,H,R,lags) tempered(observed,alpha) ensemble_gain(X,Y)
one_observation(X,y,d,r) serial_update(X,Y,d) split(members) stochastic_update(X,Y,d,K,V)
transform_update(X,Y,d) rts_step(xa,Pa,G,xf,Pf,xs,Ps) forecast_covariance(P,M,Q)
short_update(x,P,d,H,R) information_update(x,Y,d,H,R) sqrt_forecast(L,M,root_Q)
sqrt_update(L,H,root_R) kalman_gain(P,H,R,continuous) score_gain(K,M,H,Q,R,continuous)
tangent_dynamics(model,xa,std,k) tangent_observation(model,y,xf,x,std,k)
sigma_points(m,P,alpha,beta,kappa) weighted_moments(f,m,P) step_adjoint(stages,lam,dt)
step_tangent(stages,dx,dt) owners(w,pointers) systematic(w,N,rng) effective_size(w)
reweight(log_w,log_fit) gauss_newton_step(w,Y,d) adjoint_sweep(M,x,g)
"""


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(Path(__file__).with_name("pickles_version_1.pkl").read_bytes())


@pytest.mark.parametrize("first", ["dalib.kalman.systems.riccati", "dalib.course.problems"])
def test_an_old_path_may_be_the_first_import(first):
    code = f"import {first}\n{RELEASED_IMPORTS}\nfrom dalib.systems import discretize"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(da.__file__).parents[1])


@pytest.mark.parametrize("call", RELEASED_ARGUMENTS.split())
def test_a_displayed_step_keeps_its_arguments(call):
    name, *arguments = re.findall(r"\w+", call)
    exec(RELEASED_IMPORTS, imported := {})
    assert list(inspect.signature(imported[name]).parameters)[: len(arguments)] == arguments


@pytest.mark.parametrize("old", MOVED)
def test_an_old_path_holds_what_its_new_homes_define(old):
    module = importlib.import_module(f"dalib.{old}")
    assert not Path(dalib.__file__).parent.joinpath(*old.split(".")).with_suffix(".py").exists()
    for home in MOVED[old].split():
        for name, value in vars(resolve_name(f"dalib.{home}")).items():
            assert name.startswith("_") or getattr(module, name) is value


def test_an_old_path_is_an_attribute_too():
    assert da.kalman.systems is da.systems
    assert da.kalman.weighted_sums.sigma_points is da.kalman.sigma_points


@pytest.mark.parametrize("name", stored_objects.models())
def test_a_pickled_model_runs_as_it_did(stored, name):
    y, mean = stored["runs"][name]
    assert_allclose(da.extended_kalman_filter(stored["models"][name], y).mean, mean, rtol=1e-8)
    assert_allclose(da.simulate(stored["models"][name], 3, rng=0)[1], y, rtol=1e-8)


def test_pickled_results_open_whole_and_equal_those_of_today(stored):
    for name, today in stored_objects.results().items():
        result = stored["results"][name]
        assert type(result) is type(today) and repr(result)[:9] == repr(today)[:9], name
        for field, value in stored["arrays"][name].items():
            assert_array_equal(getattr(result, field), value)
            assert_allclose(getattr(today, field), value, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("name", ["estimate", "ensemble", "particles"])
def test_a_run_continues_from_a_pickled_result(stored, name):
    def continued(result):
        model = stored["models"]["linear"].replace(prior=result.final)
        return da.particle_filter(model, stored_objects.Y, particles=50, rng=1).mean

    assert_allclose(continued(stored["results"][name]), continued(stored_objects.results()[name]))
