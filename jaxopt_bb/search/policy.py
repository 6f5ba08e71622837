"""The thresholds by which a search is planned and its engines take turns.

Work is counted, not timed, so that runs repeat. Its unit is a microsecond of a typical core.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Collection, Iterator

from jaxopt_bb.graph.model import DEFAULT_WORK


@dataclasses.dataclass(frozen=True, kw_only=True)
class Policy:
    without: Collection[str] = ()  # the names, as in the statistics, of parts that must not run
    starts_on_host: bool = True

    # The default budget is this much work on boxes, in interval additions. A fit that stays on the
    # host gets the second amount, in microseconds.
    default_work: float = DEFAULT_WORK
    default_work_of_a_fit: float = 6e7
    default_work_of_a_network: float = 2e8  # on a CPU, without a time limit
    # A problem whose shortest search costs more than this first gets a point and a plain bound.
    first_look_from: float = 1e5
    # BLAS is kept to one thread from this much work on, and at once with many variables.
    one_blas_thread_from: float = 5e5

    # The host is patient for about a third of the time that compiling takes. Each group of the
    # graph adds to that time, and so do constraints and second-order bounds.
    patience: float = 1.2e6
    patience_per_group: float = 1e4
    patience_with_constraints: float = 4e6
    patience_factor_of_second_order: float = 3
    patience_beside_relaxations: float = 3e7
    patience_of_a_list: float = 1e7
    patience_of_a_list_per_group: float = 5e4
    # While its compiled form is made, the host gets through this share of the time that takes.
    share_beside_compiler: float = 0.4
    # A search with a dense contractor stays on the host, unless a step costs more than this.
    dearest_step_to_stay: float = 6e5

    # With up to this many variables, cheap boxes are of much use, and so are costly bounds on them.
    few_variables: int = 10
    # A compiled search turns second-order bounds on after this share of its default budget. Most
    # end before that, and are spared a second compilation.
    share_before_second_order: float = 1 / 8
    # Contractors are tried after this share of the patience. So are relaxations on a plain box in
    # more than a few variables.
    share_before_trials: float = 0.1

    # On a model, the relaxations run alone for this much work, which settles most.
    head_start: float = 2e5
    lead: float = 10  # the leader gets this many times the other's work
    share_before_enumeration: float = 0.1  # of its own work, which is known
    # On a model with more variables than this, a decomposition gets the head start. On a smaller
    # one it leads if its gap is at most the second share of the others', and else gets the third.
    many_variables: int = 40
    gap_of_a_lead: float = 0.5
    share_of_trailing_parts: float = 0.25
    work_for_a_proved_point: float = 5e6

    # On a plain box a decomposition leads, and the boxes get this share of its work. Small parts
    # run alone for so many rounds, in which they are nearly always done.
    share_beside_parts: float = 0.15
    rounds_alone: int = 40
    # With up to this many variables, the boxes may succeed where the decomposition does not. They
    # then get at least this share of the budget.
    most_for_boxes: int = 16
    share_of_budget_for_boxes: float = 0.5

    # On a network, the attack gets this share of the other engines' work, and ever less once that
    # is more than the second number.
    share_of_attack: float = 0.1
    long_attack: float = 1e6
    # Relaxations can branch on its kinks, if it has at most so many weights. With more variables
    # than the second number, or with integers, they soon get `lead_of_kinks` times the work of the
    # boxes. Otherwise they start late, and trail.
    most_weights_for_relaxations: int = 6000
    most_variables_for_planes: int = 7
    lead_of_kinks: float = 3
    late_start_of_kinks: float = 3e6
    share_of_trailing_kinks: float = 0.2

    # After this share of a time limit, a proof is in doubt. Local searches from all over the box
    # then get so many times the work of the rest, until they stop finding better points.
    share_before_multistart: float = 0.25
    lead_of_multistart: float = 2
    gap_of_a_stall: float = 0.7  # on a model, if twice the work has left this share of the gap


_in_force: contextvars.ContextVar[Policy | None] = contextvars.ContextVar("policy", default=None)


def current_policy() -> Policy:
    return _in_force.get() or Policy()


@contextlib.contextmanager
def planning_with(policy: Policy) -> Iterator[None]:
    """For tests and experiments: meanwhile the public functions plan by this policy."""
    token = _in_force.set(policy)
    try:
        yield
    finally:
        _in_force.reset(token)
