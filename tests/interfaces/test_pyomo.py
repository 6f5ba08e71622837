"""Pyomo calls the installed command, as it would any of AMPL's solvers."""

import importlib.metadata
import itertools
import math
import os
import sysconfig

import pyomo.environ as pyo
import pytest
from pyomo.common import Executable
from pyomo.opt import TerminationCondition


@pytest.fixture
def solver(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    Executable("jaxopt-bb").rehash()
    return pyo.SolverFactory("asl:jaxopt-bb")


def model_with_bound():
    model = pyo.ConcreteModel()
    model.bestbound = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def test_it_is_available_and_has_our_version(solver):
    ours = tuple(map(int, importlib.metadata.version("jaxopt-bb").split(".")))
    assert solver.available() and solver.version()[:3] == ours


def test_a_continuous_model(solver):
    """Number 71 of Hock and Schittkowski, with their solution."""
    model = model_with_bound()
    x = model.x = pyo.Var(range(4), bounds=(1, 5), initialize={0: 1, 1: 5, 2: 5, 3: 1})
    model.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    model.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    model.sphere = pyo.Constraint(expr=sum(x[i] ** 2 for i in x) == 40)
    assert pyo.check_optimal_termination(solver.solve(model))
    assert [x[i].value for i in x] == pytest.approx([1, 4.7429994, 3.8211503, 1.3794082], abs=1e-5)
    assert 0 <= pyo.value(model.cost) - model.bestbound[model.cost] <= 1e-6
    assert pyo.value(model.cost) == pytest.approx(17.0140173, abs=1e-6)


def test_an_integer_model(solver):
    def cost(n, m, on, sin):
        return (n - 3.6) ** 2 + 4 * sin(n * m) + 0.3 * m - 1.5 * on

    model = pyo.ConcreteModel()
    model.n, model.m = (pyo.Var(within=pyo.Integers, bounds=(-6, 9)) for _ in range(2))
    model.on = pyo.Var(within=pyo.Binary)
    model.cost = pyo.Objective(expr=cost(model.n, model.m, model.on, pyo.sin))
    model.limit = pyo.Constraint(expr=model.n - model.m + 4 * model.on <= 7)
    points = itertools.product(range(-6, 10), range(-6, 10), range(2))
    best = min((p for p in points if p[0] - p[1] + 4 * p[2] <= 7), key=lambda p: cost(*p, math.sin))
    assert pyo.check_optimal_termination(solver.solve(model))
    assert (model.n.value, model.m.value, model.on.value) == best


def test_a_maximum_that_is_not_the_nearest_to_the_initial_value(solver):
    model = model_with_bound()
    model.x = pyo.Var(within=pyo.NonNegativeReals, initialize=14)
    model.gain = pyo.Objective(expr=pyo.sin(model.x) - model.x / 10, sense=pyo.maximize)
    assert pyo.check_optimal_termination(solver.solve(model))
    assert model.x.value == pytest.approx(math.acos(0.1), abs=1e-6)
    assert 0 <= model.bestbound[model.gain] - pyo.value(model.gain) <= 1e-6


def test_an_infeasible_model_keeps_its_values(solver):
    model = pyo.ConcreteModel()
    model.x, model.y = (pyo.Var(bounds=(-2, 2), initialize=0.25) for _ in range(2))
    model.cost = pyo.Objective(expr=model.x)
    model.inside = pyo.Constraint(expr=model.x**2 + model.y**2 <= 1)
    model.outside = pyo.Constraint(expr=model.x * model.y >= 0.6)
    assert solver.solve(model).solver.termination_condition == TerminationCondition.infeasible
    assert model.x.value == model.y.value == 0.25


def test_a_time_limit_returns_a_feasible_point_and_a_bound(solver):
    """Twelve points on a disc repel each other, which is far beyond a proof."""
    model, points = model_with_bound(), range(12)
    x = model.x = pyo.Var(points, bounds=(-1, 1), initialize=lambda _, i: math.cos(i) / 2)
    y = model.y = pyo.Var(points, bounds=(-1, 1), initialize=lambda _, i: math.sin(i) / 2)
    pairs = itertools.combinations(points, 2)
    model.energy = pyo.Objective(
        expr=sum(1 / (0.1 + (x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2) for i, j in pairs)
    )
    model.disc = pyo.Constraint(points, rule=lambda _, i: x[i] ** 2 + y[i] ** 2 <= 1)
    at_start = pyo.value(model.energy)
    results = solver.solve(model, options={"time_limit": 1})
    assert results.solver.termination_condition == TerminationCondition.maxIterations
    assert "time limit, feasible solution" in results.solver.message
    assert "TIME_LIMIT" in results.solver.message and not pyo.check_optimal_termination(results)
    assert all(x[i].value ** 2 + y[i].value ** 2 <= 1 + 1e-8 for i in points)
    assert model.bestbound.get(model.energy, -math.inf) < pyo.value(model.energy) < at_start


@pytest.mark.exhaustive
def test_an_unbounded_model(solver):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(within=pyo.NonNegativeReals, initialize=3)
    model.cost = pyo.Objective(expr=pyo.sin(model.x) / 2 - model.x)
    assert solver.solve(model).solver.termination_condition == TerminationCondition.unbounded
    assert model.x.value == 3


@pytest.mark.exhaustive
def test_a_feature_that_we_lack_is_a_failure_that_names_it(solver):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), bounds=(0, 1))
    model.cost = pyo.Objective(expr=-sum(model.x.values()))
    model.one = pyo.SOSConstraint(var=model.x, sos=1)
    results = solver.solve(model, load_solutions=False)
    assert results.solver.termination_condition == TerminationCondition.internalSolverError
    assert "special ordered sets" in results.solver.message
