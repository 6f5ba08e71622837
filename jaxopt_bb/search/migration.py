"""The best point of a search that starts again, because its checkpoint is of an older format.

Neither the point's feasibility nor its value is taken on trust. See `runtime/migrations.py`.
"""

from typing import Any, TypeVar

import jax

from jaxopt_bb.arrays.host import on_host
from jaxopt_bb.problem.problem import Problem, candidate
from jaxopt_bb.search.points.verification import VERIFIED, Claims, Verifier

State = TypeVar("State", bound=Any)


def with_verified_point(problem: Problem, verifier: Verifier, state: State) -> State:
    """The `state` has the point in its tally, and no value for it yet."""
    with on_host():
        problem, verifier, tally = jax.device_get((problem, verifier, state.tally))
        value = candidate(verifier.model.objective.computed(tally.x[:, None]))[0]
        point, claim = verifier.of_point(problem, tally.x, value)
        best = Claims.none(problem)
        # Without constraints only the value can be in doubt, and the claim says so.
        if problem.constraints is None or (claim.doubt == VERIFIED).all():
            tally, best = claim.offered(point, tally, best)
    return state._replace(tally=tally, best=best)
