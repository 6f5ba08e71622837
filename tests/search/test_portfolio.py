"""The plan chooses the engines, the policy can leave any out, and the statistics say what ran."""

import dataclasses
import logging
import pickle
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb.arrays.pytrees import pytree
from jaxopt_bb.bounding.contractor import Contracted, Contractor
from jaxopt_bb.search import plan
from problems import madsen, mcs

pytestmark = pytest.mark.on_host
HANSEN = madsen.PROBLEMS["hansen"]


def engines(result):
    return {name for name, row in result.statistics.items() if row.kind == "engine"}


def on_a_circle(**options):
    """The third variable stands for the objective, whose minimum is -sqrt(5)."""
    rows = bb.Constraint(
        lambda x: jnp.stack([x[0] ** 2 + x[1] ** 2, x[0] + 2 * x[1] - x[2]]), [-np.inf, 0], [1, 0]
    )
    return bb.minimize(
        lambda x: x[2], [(-2, 2), (-2, 2), (None, None)], constraints=rows, **options
    )


@pytest.mark.parametrize(
    ("without", "ran"),
    [({"boxes"}, "relaxations"), ({"relaxations"}, "boxes")],
    ids=["relaxations", "boxes"],
)
def test_each_engine_proves_a_model_alone(policy, without, ran):
    policy(without={"decomposition", "first look", *without})
    result = on_a_circle()
    assert result.certified and result.lower_bound <= -(5**0.5) <= result.fun + 1e-12
    assert engines(result) == {ran} and result.statistics[ran].work == result.nodes
    assert (result.statistics.given, result.statistics.presolved) == ((3, 0, 2), (2, 0, 1))


@pytest.mark.parametrize(("without", "ran"), [((), "decomposition"), ({"decomposition"}, "boxes")])
def test_a_product_is_taken_apart_unless_the_policy_forbids_it(policy, without, ran):
    policy(without=without)
    result = bb.minimize(lambda x: jnp.prod(2 + jnp.sin(3 * x) + x / 9), [(-3, 3)] * 3)
    x = np.linspace(-3, 3, 200_001)
    assert result.certified and engines(result) == {ran}
    assert result.fun == pytest.approx((2 + np.sin(3 * x) + x / 9).min() ** 3, abs=2e-6)


def test_a_convex_function_is_proved_by_the_trial_of_relaxations(policy, tmp_path):
    policy(share_before_trials=0, without={"decomposition"})
    matrix = np.random.default_rng(0).normal(size=(20, 12))
    call = (lambda x: jnp.sum((matrix @ x) ** 2) + jnp.sum(x), [(-50, 50)] * 12)
    result = bb.minimize(*call, checkpoint=tmp_path / "convex.npz")
    assert result.certified and engines(result) == {"boxes", "relaxations"}
    assert result.fun == pytest.approx(-np.linalg.inv(matrix.T @ matrix).sum() / 4)
    again = bb.minimize(*call, checkpoint=tmp_path / "convex.npz")
    assert again.certified and not engines(again)


def test_the_statistics_add_up_and_print_as_a_table():
    result = bb.minimize(lambda x: HANSEN.fun(x) + 0.125, HANSEN.bounds)
    rows, whole = result.statistics, result.statistics.seconds
    assert rows["boxes"].work == rows["mean value"].work == result.nodes
    assert rows["boxes"].calls == result.nit and rows["BFGS"].work == result.njev
    assert 0 < rows["mean value"].achieved["rejected"] <= result.nodes
    assert rows["boxes"].achieved["bound"] == result.lower_bound and rows["tracing"].work > 0
    assert 0 < sum(row.seconds for row in rows.values()) <= whole and "compiling" not in rows
    first, header, *lines = str(rows).splitlines()
    assert first == "As given: variables 2, integers 0, constraints 0"
    assert header.split() == ["part", "kind", "calls", "work", "seconds", "achieved"]
    assert len(lines) == len(rows) + 1 and "statistics" not in repr(result)


def test_statistics_are_pickled_but_are_no_part_of_the_pytree():
    first, second = (
        bb.maximize(lambda x, a: -((x[0] - a) ** 2), [(0, 3)], args=a) for a in (1.0, 2.0)
    )
    assert str(pickle.loads(pickle.dumps(first)).statistics) == str(first.statistics)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), first, second)
    assert "boxes" in first.statistics and not stacked.statistics
    assert "complete list" in bb.find_roots(jnp.sin, [(1, 7)]).statistics


def test_the_log_has_the_sizes_and_the_relative_gap(caplog):
    with caplog.at_level(logging.INFO, "jaxopt_bb"):
        on_a_circle()
    given, presolved, *_, last = caplog.messages
    assert given.endswith("variables 3, integers 0, constraints 2") and "variables 2" in presolved
    assert 0 <= float(last.partition("relative gap")[2].split()[0]) < 1e-6


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class InOrder(Contractor):
    """Of a function that is symmetric in two variables, keep the half where x[0] <= x[1]."""

    name: ClassVar[str] = "in order"

    def contract(self, scope, boxes, cutoff):
        is_mirrored = boxes.low[0] > boxes.high[1]
        return Contracted(boxes.narrowed(boxes.low, boxes.high, is_mirrored), np.inf)


@pytest.mark.parametrize("on_host", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_a_new_contractor_needs_only_its_place_in_the_plan(monkeypatch, policy, on_host):
    policy(starts_on_host=on_host)
    usual = plan.contractors
    monkeypatch.setattr(plan, "contractors", lambda f: usual(f)._replace(always=(InOrder(),)))
    minima = bb.find_minima(mcs.shubert_product, [(-10, 10)] * 2, only_global=True)
    x = minima.x[: minima.count]
    assert minima.certified and minima.count == 9 and (x[:, 0] < x[:, 1]).all()
    assert not on_host or minima.statistics["in order"].achieved["rejected"] > 0
