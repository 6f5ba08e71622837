"""A search of black boxes that is stopped in the middle of a step, and resumed."""

import functools
import itertools
import signal
import time

import numpy as np
import pytest

import jaxopt_bb as bb

exhaustive = pytest.mark.exhaustive
BOUNDS = [(-4, 4)] * 2


class Simulator:
    """Each call takes a tenth of a second on its clock. `events` happen at the given calls."""

    def __init__(self, events=()):
        self.points, self.events = [], dict(events)

    def __call__(self, x):
        self.points.append(tuple(x))
        self.events.get(len(self.points), lambda: None)()
        return np.sum((x - 0.7) ** 2 - np.cos(4 * x))

    def clock(self):
        return len(self.points) / 10


SEARCHES = {
    "default": (bb.minimize, {}),
    "multistart": (bb.minimize, {"method": "multistart"}),
    "stogo": (bb.minimize, {"method": bb.StoGO(capacity=64)}),
    "mcsfilter": (bb.find_minima, {"method": "mcsfilter", "max_minima": 8}),
    "simplicial": (bb.maximize, {"method": bb.SimplicialBB(20, batch=16)}),
}


def assert_same(result, whole):
    for name in ("x", "fun", "nfev", "nit", "status"):
        np.testing.assert_array_equal(getattr(result, name), getattr(whole, name))


@pytest.mark.parametrize(
    "name",
    [name if name == "default" else pytest.param(name, marks=exhaustive) for name in SEARCHES],
)
def test_a_slow_black_box_in_slices_equals_the_whole_run(name, tmp_path, monkeypatch):
    entry, options = SEARCHES[name]
    solve = functools.partial(entry, bounds=BOUNDS, max_evals=120, **options)
    alone, sliced = Simulator(), Simulator()
    whole = solve(bb.blackbox(alone))
    monkeypatch.setattr(time, "monotonic", sliced.clock)
    for resumptions in range(40):
        result = solve(bb.blackbox(sliced), checkpoint=tmp_path / "search.npz", time_limit=1)
        # Each resumption recognises the black box by one call at a point that it has seen.
        assert result.nfev == len(sliced.points) - resumptions
        if result.status != bb.Status.TIME_LIMIT:
            break
    assert resumptions > 3 and set(sliced.points) == set(alone.points)
    assert_same(result, whole)


def test_a_time_limit_without_a_checkpoint_counts_the_real_calls(monkeypatch):
    simulator, reports = Simulator(), []
    monkeypatch.setattr(time, "monotonic", simulator.clock)
    result = bb.minimize(bb.blackbox(simulator), BOUNDS, time_limit=1, progress=reports.append)
    assert result.status == bb.Status.TIME_LIMIT
    assert result.nfev == reports[-1].nfev == len(simulator.points) == 10


def test_slices_that_are_too_short_for_one_call_still_come_to_an_end(tmp_path):
    solve = functools.partial(bb.minimize, bb.blackbox(Simulator()), BOUNDS, max_evals=12)
    slices = [solve(checkpoint=tmp_path / "search.npz", time_limit=1e-9) for _ in range(12)]
    assert [each.nfev for each in slices] == list(range(1, 13))
    assert_same(slices[-1], solve())


def fail():
    raise KeyError("the mesh is missing")


def test_no_call_is_lost_to_ctrl_c_or_to_an_exception(tmp_path):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    simulator = Simulator({7: lambda: signal.raise_signal(signal.SIGINT), 31: fail})
    solve = functools.partial(bb.minimize, bounds=BOUNDS, max_evals=400)
    resume = functools.partial(solve, bb.blackbox(simulator), checkpoint=tmp_path / "search.npz")
    stopped = resume()
    assert stopped.status == bb.Status.INTERRUPTED and stopped.nfev == len(simulator.points) == 7
    with pytest.raises(KeyError, match="mesh") as caught:
        resume()
    assert caught.value.partial_result.nfev == 30
    assert_same(resume(), solve(bb.blackbox(Simulator())))
    assert len(simulator.points) == 400 + 2 + 1  # two checks, and the call that failed


def test_a_smaller_budget_shows_a_stopped_search_and_leaves_it_whole(tmp_path, monkeypatch):
    simulator = Simulator()
    monkeypatch.setattr(time, "monotonic", simulator.clock)
    solve = functools.partial(bb.minimize, bounds=BOUNDS)
    resume = functools.partial(solve, bb.blackbox(simulator), checkpoint=tmp_path / "search.npz")
    stopped, seen = resume(max_evals=400, time_limit=1), resume(max_evals=1)
    assert (seen.nfev, seen.fun, len(simulator.points)) == (10, stopped.fun, 11)
    assert_same(resume(max_evals=400), solve(bb.blackbox(Simulator()), max_evals=400))


@exhaustive
def test_a_slow_constraint_in_slices_equals_the_whole_run(tmp_path, monkeypatch):
    def solve(simulator, **options):
        """Every trace of the constraint makes a new black box."""
        low = bb.Constraint(lambda x: bb.blackbox(simulator)(x) - 9, upper=0)
        return bb.minimize(lambda x: x[0] + x[1], BOUNDS, constraints=low, max_evals=200, **options)

    whole, sliced = solve(Simulator()), Simulator()
    monkeypatch.setattr(time, "monotonic", sliced.clock)
    slices = (solve(sliced, checkpoint=tmp_path / "search.npz", time_limit=9) for _ in range(40))
    stopped = list(itertools.takewhile(lambda own: own.status == bb.Status.TIME_LIMIT, slices))
    assert len(stopped) > 5
    assert_same(next(slices), whole)


SETTINGS = {}


def shifted(x, c):
    return (x[0] - c) ** 2


def by_a_global(x):
    return shifted(x, SETTINGS["c"])


class Model:
    def __init__(self, c):
        self.c = c

    def __call__(self, x):
        return shifted(x, self.c)


FAMILIES = {
    "partial": lambda c: functools.partial(shifted, c=c),
    "closure": lambda c: lambda x: shifted(x, c),
    "global": lambda c: SETTINGS.update(c=c) or by_a_global,
    "object": Model,
    "same at the minimizer": lambda c: lambda x: 5 + c * shifted(x, 1),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_checkpoint_of_a_black_box_with_other_data_is_refused(family, tmp_path):
    path = tmp_path / "search.npz"

    def solve(c):
        return bb.minimize(
            bb.blackbox(FAMILIES[family](c)), [(-4, 4)], checkpoint=path, max_evals=600
        )

    first, saved = solve(1), path.read_bytes()
    with pytest.raises(ValueError, match="another function: the black box now has another value"):
        solve(-3)
    assert path.read_bytes() == saved
    assert_same(solve(1), first)


@exhaustive
@pytest.mark.parametrize("other", [-3, 2], ids=["looser", "tighter"])
def test_the_checkpoint_of_a_constraint_with_other_data_is_refused(other, tmp_path):
    def solve(c):
        above = bb.Constraint(bb.blackbox(lambda x: x[0] - c), lower=0)
        options = {"checkpoint": tmp_path / "search.npz", "max_evals": 300}
        return bb.minimize(lambda x: x[0], [(-4, 4)], constraints=above, **options)

    assert solve(1).fun == solve(1).fun == pytest.approx(1)
    with pytest.raises(ValueError, match=r"constraints\[0\] now has another value"):
        solve(other)


def test_a_noisy_black_box_is_recognised_within_its_noise(tmp_path):
    noise = np.random.default_rng(0)

    def solve(c, budget):
        box = bb.blackbox(lambda x: shifted(x, c) + 0.05 * noise.normal())
        return bb.minimize(box, [(-4, 4)], checkpoint=tmp_path / "search.npz", max_evals=budget)

    assert [solve(1, budget).nfev for budget in (100, 200, 300)] == [100, 200, 300]
    with pytest.raises(ValueError, match="another function"):
        solve(-3, 400)
