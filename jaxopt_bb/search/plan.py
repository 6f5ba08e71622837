"""The plan: which contractors bound the boxes of a problem, and which engines search it.

An eager call runs the engines on the host, and may then hand its boxes over to compiled code. Under
`jit` and `vmap` there is only the compiled search: any independent parts, and then the boxes.
"""

from jaxopt_bb.bounding.affine_bounds import AffineBounds, AffineForms
from jaxopt_bb.bounding.hessian_bounds import HessianBounds
from jaxopt_bb.bounding.lifted_boxes import LiftedBounds
from jaxopt_bb.bounding.linear.contractor import LinearBounds
from jaxopt_bb.search import makers, turns
from jaxopt_bb.search.engines.engine import (
    ATTACK,
    BOXES,
    ENUMERATION,
    FIRST_LOOK,
    MULTISTART,
    PARTS,
    RELAXATIONS,
    REMAINDER,
)
from jaxopt_bb.search.facts import Contractors, Facts
from jaxopt_bb.search.portfolio import Entry


def contractors(facts: Facts) -> Contractors:
    """Each box meets these in order, and the mean-value bounds after the first group.

    An entry that is None or False does not run.
    """
    problem, model = facts.problem, facts.model
    fit = facts.may_bound_fits and AffineBounds.of(problem, model, compiled=facts.is_compiled)
    is_small = problem.size <= facts.policy.few_variables and not model.is_dense
    return facts.allowed(
        always=[
            facts.is_compiled and LiftedBounds.for_compiled_code(problem, model),
            problem.domain.is_open and facts.lifted is not None and LiftedBounds(facts.lifted),
            fit,
            LinearBounds.of(problem, model),
        ],
        once_they_pay=[
            is_small
            and problem.constraints is None
            and not fit
            and AffineForms.of_objective(model),
        ],
        while_they_pay=[
            facts.wants_second_order(by_default=is_small) and HessianBounds(fit or None),
        ],
    )


def engines(facts: Facts) -> list[Entry]:
    """On the host. Each step goes to the first of these whose turn it is."""
    boxes, has_limit = makers.box_maker(facts, contractors), facts.request.time_limit is not None
    first_look = Entry(FIRST_LOOK, makers.first_look, turns.always)
    if facts.is_list:
        return [Entry(BOXES, boxes, turns.always)]
    if not facts.has_room_for_a_box:
        return [first_look]
    # Planes need a finite box, so on an open one a small network is a model like any other.
    if facts.model.is_dense and not (facts.problem.domain.is_open and facts.has_few_weights):
        is_exact = facts.is_model or facts.has_kinks
        chosen = [
            facts.is_dear and first_look,
            Entry(ATTACK, makers.attack, turns.first_then_a_share),
            facts.has_few_weights
            and (
                Entry(RELAXATIONS, makers.relaxations, turns.beside_linear_bounds)
                if is_exact
                else Entry(RELAXATIONS, makers.trial_of_relaxations, turns.once_before_compiling)
            ),
            Entry(
                BOXES,
                boxes,
                turns.while_race_lasts if facts.is_model else turns.always,
                afterwards=makers.search_from_leading_boxes if facts.is_model else None,
            ),
        ]
    elif facts.is_model:
        chosen = [
            facts.is_dear and first_look,
            has_limit and Entry(MULTISTART, makers.multistart, turns.when_race_stalls),
            Entry(PARTS, makers.parts, turns.first_if_large_then_by_gap),
            Entry(ENUMERATION, makers.enumeration, turns.once_worth_its_known_work),
            Entry(RELAXATIONS, makers.relaxations, turns.head_start_then_by_bound),
            Entry(
                BOXES, boxes, turns.while_race_lasts, afterwards=makers.search_from_leading_boxes
            ),
        ]
    else:
        chosen = [
            facts.is_dear and first_look,
            Entry(RELAXATIONS, makers.trial_of_relaxations, turns.once_before_compiling),
            has_limit and Entry(MULTISTART, makers.multistart, turns.when_time_runs_short),
            facts.falls_apart and Entry(PARTS, makers.parts, turns.lead_on_plain_box),
            facts.falls_apart and Entry(REMAINDER, makers.remainder(boxes), turns.after_parts),
            Entry(BOXES, boxes, turns.beside_parts if facts.falls_apart else turns.always),
        ]
    return [entry for entry in chosen if entry]
