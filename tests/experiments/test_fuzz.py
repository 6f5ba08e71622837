"""The fuzzer finds, and shrinks, a fault that is planted in the library."""

import collections
import contextlib
import os
import textwrap
import time

import jax
import numpy as np
import pytest

from experiments import fuzz
from experiments.fuzz.cases import Case
from experiments.fuzz.checks import AUDIT_FIRES
from experiments.fuzz.expressions import Node
from experiments.fuzz.extended import in_long_doubles
from experiments.fuzz.worker import Worker
from jaxopt_bb import verification as verdicts
from jaxopt_bb.audit import plain_values
from jaxopt_bb.bounding.linear import lines
from jaxopt_bb.graph.evaluation import schedule
from jaxopt_bb.graph.lowering import pieces
from jaxopt_bb.intervals import rounding
from jaxopt_bb.lifting import substitution
from jaxopt_bb.problem import decimals
from jaxopt_bb.search.boxes import minimum
from jaxopt_bb.search.engines.decomposition import tilts
from jaxopt_bb.search.ledger import Ledger
from jaxopt_bb.search.lists import newton
from jaxopt_bb.search.points import verification
from jaxopt_bb.search.points.feasibility import existence, restoration

X = Node("x[0]")
PROGRAM = Node("{0} + {1}", (Node("jnp.tanh({0})", (Node("{0} ** 3", (X,)),)), Node("p")))


def test_a_seed_gives_the_same_programs_and_other_seeds_give_others():
    first, again, other = ([Case.random(seed, n) for n in range(5)] for seed in (1, 1, 2))
    assert first == again and [c.objective for c in first] != [c.objective for c in other]


@pytest.mark.exhaustive
def test_a_planted_fault_is_found_and_shrunk(monkeypatch):
    case = Case("slopes", PROGRAM, None, 1, False, (0, 0))
    assert fuzz.failure(case, collections.Counter()) is None
    monkeypatch.setitem(rounding.MARGINS, "tanh", (0, -1e13))
    jax.clear_caches()
    smallest, _ = fuzz.shrunk(case, fuzz.failure(case, collections.Counter()))
    assert str(smallest.objective) == "jnp.tanh(x[0])"


def test_a_fault_in_a_relaxation_is_found(monkeypatch):
    objective = Node("{0} ** 4 - 3 * {0} ** 2 + jnp.sin(5 * {0})", (X,))
    case = Case("lifted", objective, None, 1, False, (0, 1), numpy_only=True)
    assert fuzz.failure(case, collections.Counter()) is None
    monkeypatch.setattr(rounding, "ESTIMATOR", -1e14)
    assert "the relaxation loses" in fuzz.failure(case, collections.Counter())


def test_a_fault_in_a_substitution_is_found(monkeypatch):
    case = Case("model", X, Node("jnp.sin({0})", (X,)), 1, False, (0, 1), numpy_only=True)
    assert fuzz.failure(case, collections.Counter()) is None
    right = substitution.Definition
    monkeypatch.setattr(substitution, "Definition", lambda j, i, a, *rest: right(j, i, -a, *rest))
    assert "lower_bound is above a value" in fuzz.failure(case, collections.Counter())


def test_a_fault_at_a_pole_on_a_face_is_found(monkeypatch):
    objective = Node("jnp.tanh(1 / {0})", (Node("(x[0] - 2.0)"),))
    case = Case("slopes", objective, None, 1, False, (0, 0), numpy_only=True)
    assert fuzz.failure(case, collections.Counter()) is None
    monkeypatch.setattr(schedule, "passing_zero", lambda *_: {})
    other = case._replace(objective=Node("2 * {0}", (objective,)))  # The first is cached.
    assert "misses a value" in fuzz.failure(other, collections.Counter())


WAVES = Node("jnp.sin(5 * {0}) * jnp.cos(3 * x[-1])", (X,))


@pytest.mark.parametrize("check", ["roots", "minima"])
def test_a_fault_in_a_newton_step_is_found(monkeypatch, check):
    case = Case(check, WAVES, None, 1, False, (0, 0), numpy_only=True)
    counts = collections.Counter()
    assert fuzz.failure(case, counts) is None and counts["solutions"] and counts["proofs"]
    right = newton.moved
    monkeypatch.setattr(newton, "moved", lambda centre, steps: right(centre + 1e-3, steps))
    assert "it lacks" in fuzz.failure(case, counts)


@pytest.mark.exhaustive
def test_a_fault_in_an_elimination_is_found(monkeypatch):
    case = Case("parts", WAVES, None, 2, False, (0, 2), numpy_only=True)
    counts = collections.Counter()
    assert fuzz.failure(case, counts) is None and counts["eliminations"]
    monkeypatch.setattr(tilts, "reach", lambda slopes, radius: 0 * radius)
    assert "is above the value" in fuzz.failure(case, counts)


def _failure(check, objective, constraint=None, *, number):
    """The number chooses the variables, the precision and the kind of well."""
    rows = constraint and Node(constraint)
    case = Case(check, Node(objective), rows, 1, False, (0, number), numpy_only=True)
    return fuzz.failure(case, collections.Counter())


def test_a_bound_that_overlooks_a_well_is_found(monkeypatch):
    assert _failure("wells", "x[0] ** 2", number=51) is None
    monkeypatch.setitem(rounding.MARGINS, "exp", (0, -(2.0**52)))  # Every upper bound is 0.
    assert "PROVED with the bound" in _failure("wells", "x[0] ** 2", number=51)


def test_a_point_that_is_only_nearly_feasible_is_found(monkeypatch):
    model, right = ("feasibility", "x[0]", "(x[0] ** 3)"), verification.restored
    assert _failure(*model, number=7) is None

    def unmoved(problem, rows, x):
        return right(problem, rows, x)._replace(x=x, standing=restoration.PROVED)

    monkeypatch.setattr(verification, "restored", unmoved)
    assert "which is infeasible" in _failure(*model, number=7)


def test_a_decimal_that_is_read_as_its_float_is_found(monkeypatch):
    model = "feasibility", "x[0]", "(jnp.sum(jnp.array([0.1, 0.2, 0.3, 0.4]) * x[0]) - x[0])"
    assert _failure(*model, number=6) is None
    monkeypatch.setattr(decimals, "radii", lambda values: 0 * values)
    monkeypatch.setattr(decimals, "as_typed", lambda *_: None)
    assert "is feasible, and has" in _failure(*model, number=6)


def test_equations_that_only_seem_dependent_are_found(monkeypatch):
    model = "feasibility", "x[0]", "(x[0] ** 3)"
    assert _failure(*model, number=8) is None
    monkeypatch.setattr(existence, "are_implied", lambda *_: True)
    assert "which is infeasible" in _failure(*model, number=8)


@pytest.mark.parametrize("check", ["wells", "feasibility", "minimum", "model", "minima", "roots"])
def test_an_audit_that_fires_is_a_failure(monkeypatch, audits_that_fired, check):
    monkeypatch.setattr(plain_values, "_contradicts_now", lambda *_: True)
    assert AUDIT_FIRES in _failure(check, "(x[0] - 0.25)", number=12)
    audits_that_fired.clear()


def _misbehaving(case, counts):
    counts["searches"] += 1
    if case.check == "hangs":
        time.sleep(600)
    if case.check == "crashes":
        os._exit(3)


@pytest.mark.exhaustive
def test_a_run_outlives_a_program_that_hangs_or_crashes():
    counts = collections.Counter()
    with contextlib.closing(Worker(_misbehaving, seconds=2)) as attempt:
        hangs, crashes, passes = (
            attempt(Case(check, X, None, 1, False, (0, 0)), counts)
            for check in ("hangs", "crashes", "passes")
        )
    assert hangs is None and "ends with the code 3" in crashes and passes is None
    assert counts == {"abandoned": 1, "searches": 1}


def test_a_fault_in_a_sum_of_pieces_is_found(monkeypatch):
    case = Case("pieces", X, None, 1, False, (0, 1), numpy_only=True)
    right = pieces._total
    monkeypatch.setattr(pieces, "_total", lambda terms, most: right(terms, most) * 1.01)
    assert "misses a value" in fuzz.failure(case, collections.Counter())


@pytest.mark.on_host
def test_a_fault_in_the_first_bound_of_a_stopped_search_is_found(monkeypatch):
    case = Case("stopped", Node("jnp.sin(5 * {0})", (X,)), None, 1, False, (0, 0), numpy_only=True)
    right = Ledger.raise_floor
    monkeypatch.setattr(Ledger, "raise_floor", lambda ledger, bound: right(ledger, bound + 2))
    monkeypatch.setattr(plain_values, "_contradicts_now", lambda *_: False)
    monkeypatch.setattr(minimum, "_FAR_ABOVE", 1e9)
    assert "in slices" in fuzz.failure(case, collections.Counter())


def test_long_doubles_show_the_rounding_of_a_double():
    value, doubt = in_long_doubles(lambda x: jax.nn.relu(x[0] + x[1]) - x[0], 2, np.float64)(
        np.array([[1, 2.0**-55], [-1, 0.5]])
    )
    if np.finfo(np.longdouble).eps < 2.0**-60:
        assert value.tolist() == [2.0**-55, 1] and doubt[0] < 2.0**-55


def _failure_on_a_network(check, objective, *, number):
    """The number chooses the weights, the precision and the search."""
    case = Case(check, Node(objective), None, 2, False, (0, number), numpy_only=True)
    counts = collections.Counter()
    found = fuzz.failure(case, counts)
    assert counts["boxes"] or counts["searches"]
    return found


RELUS = "w(12, jax.nn.relu(w(11, jax.nn.relu(w(10, x)))), 1)[0]"


def test_a_line_that_cuts_a_kink_is_found_and_its_script_runs(monkeypatch, capsys):
    assert _failure_on_a_network("planes", RELUS, number=1) is None
    right = lines.around_kink

    def halved(*given):
        line, bend = right(*given)
        return line._replace(offset=line.offset / 2, error=line.error / 2), bend

    monkeypatch.setattr(lines, "around_kink", halved)
    claim, script = _failure_on_a_network("planes", RELUS, number=1).split("\n", 1)
    assert "with the cutoff" in claim
    with jax.enable_x64(True):
        exec(textwrap.dedent(script).replace("jax.config.update", "print"), {})
    assert "Contracted" in capsys.readouterr().out


def test_a_verdict_that_overlooks_a_nan_is_found(monkeypatch):
    objective = f"{RELUS} + 0 * jnp.sqrt(jnp.abs(x - centre).sum() - 0.001)"
    assert _failure_on_a_network("networks", objective, number=2) is None
    monkeypatch.setattr(verdicts, "_is_defined_everywhere", lambda _: True)
    assert "HOLDS, but" in _failure_on_a_network("networks", objective, number=2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("check", ["planes", "networks"])
def test_random_networks_pass(check):
    for number in range(10):
        case = Case.random(0, number, check)._replace(numpy_only=True)
        assert fuzz.failure(case, collections.Counter()) is None
