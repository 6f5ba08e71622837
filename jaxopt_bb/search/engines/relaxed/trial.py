"""A short trial of relaxations on a plain box, before its search is compiled.

Most such problems are proved sooner without. But a convex one is proved at the root, in any number
of variables, and no number of cheap boxes would do that.
"""

from jaxopt_bb.intervals.rounding import no_higher
from jaxopt_bb.lifting.lift import lift
from jaxopt_bb.problem.problem import Problem
from jaxopt_bb.search.boxes.frontier import Stack
from jaxopt_bb.search.boxes.state import BoxState, ClosedBounds
from jaxopt_bb.search.boxes.step import BoxSearch
from jaxopt_bb.search.engines.relaxed.tree import Tree
from jaxopt_bb.search.points.proposals import Proposals

_MOST_NODES = 12_000  # of the graph
_SHARE_LEFT = 0.5  # it goes on while each step leaves at most this share of the gap


def after_trial(whole: Problem, search: BoxSearch, state: BoxState) -> BoxState:
    """Try the relaxations. The state gets any better point, and no open boxes after a proof."""
    problem, goal = search.remaining(whole, state)
    if (lifting := lift(problem, search.model, most_nodes=_MOST_NODES)) is None:
        return state
    proposals = Proposals(problem, search.verifier._replace(tol=goal.tol))
    proposals.tally, proposals.best = state.tally, state.best
    assert isinstance(state.pool, Stack)
    gap = state.tally.fun - search.proved_bound(state, state.pool.least_bound(problem.dtype))
    tree = Tree(lifting, proposals)
    while tree.is_open and proposals.room > 1:
        tree.step()
        before, gap = gap, proposals.tally.fun - tree.bound
        if not gap < _SHARE_LEFT * before:
            break
    state = state._replace(tally=proposals.tally, best=proposals.best)
    if not goal.is_rejected(bound := no_higher(tree.bound, problem.dtype), state.tally.fun):
        return state
    closed = ClosedBounds.none(problem.dtype)._replace(rejected=bound)
    return state._replace(pool=Stack(()), closed_bounds=closed)
