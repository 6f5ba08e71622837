"""When each engine of a portfolio has the turn. The plan says which of these rules apply."""

import numpy as np

from jaxopt_bb.runtime import clock
from jaxopt_bb.search.engines.engine import (
    ATTACK,
    BOXES,
    ENUMERATION,
    MULTISTART,
    PARTS,
    RELAXATIONS,
    REMAINDER,
)
from jaxopt_bb.search.portfolio import Portfolio


def always(portfolio: Portfolio) -> bool:
    return True


def _have_boxes_ended(portfolio: Portfolio) -> bool:
    return portfolio.boxes is not None and not portfolio.boxes.is_open


def while_race_lasts(portfolio: Portfolio) -> bool:
    """On a model, the relaxations and the boxes race. A step of either needs two evaluations."""
    has_ended = _have_boxes_ended(portfolio) and not portfolio.is_open(RELAXATIONS)
    return portfolio.ledger.room > 1 and portfolio.fits(RELAXATIONS, BOXES) and not has_ended


def boxes_lead(portfolio: Portfolio) -> bool:
    """Whether their bound was higher than that of the relaxations after equal work."""
    relaxations, boxes = portfolio.records[RELAXATIONS], portfolio.records[BOXES]
    work = min(relaxations.work, boxes.work)
    return not portfolio.is_open(RELAXATIONS) or boxes.at(work) > relaxations.at(work)


def head_start_then_by_bound(portfolio: Portfolio) -> bool:
    """The relaxations run alone at first. Then the leader of the race gets most of the work."""
    policy, tree, boxes = portfolio.policy, portfolio.engine(RELAXATIONS), portfolio.boxes
    if tree is None or not while_race_lasts(portfolio):
        return False
    if boxes is None and BOXES not in policy.without:
        return portfolio.work(RELAXATIONS) < policy.head_start or not tree.has_branched
    lead = 1 / policy.lead if boxes_lead(portfolio) else policy.lead
    is_alone = boxes is None or not boxes.is_open
    return is_alone or portfolio.work(RELAXATIONS) < lead * portfolio.work(BOXES)


def first_then_a_share(portfolio: Portfolio) -> bool:
    """The attack on a network. It ends with the engines that have bounds."""
    policy, spent = portfolio.policy, portfolio.work(ATTACK)
    others = portfolio.work() - spent
    is_due = spent <= policy.share_of_attack * min(others, np.sqrt(others * policy.long_attack))
    return is_due and not _have_boxes_ended(portfolio) and portfolio.fits(RELAXATIONS, BOXES)


def beside_linear_bounds(portfolio: Portfolio) -> bool:
    """Relaxations of a network, whose boxes go first. Those settle most small neighbourhoods."""
    policy, boxes = portfolio.policy, portfolio.work(BOXES)
    if portfolio.ledger.room < 2 or not portfolio.fits(RELAXATIONS, BOXES):
        return False
    if not portfolio.is_open(BOXES):
        return True
    problem = portfolio.ledger.problem
    if problem.size > policy.most_variables_for_planes or problem.domain.integers:
        return portfolio.work(RELAXATIONS) < policy.lead_of_kinks * (boxes - policy.head_start)
    allowed = policy.share_of_trailing_kinks * (boxes - policy.late_start_of_kinks)
    return portfolio.work(RELAXATIONS) < allowed


def once_worth_its_known_work(portfolio: Portfolio) -> bool:
    policy, work = portfolio.policy, portfolio.work(RELAXATIONS, BOXES)
    if work < policy.head_start or (every := portfolio.engine(ENUMERATION)) is None:
        return False
    is_due = every.work > 0 or work >= policy.share_before_enumeration * every.total_work
    return is_due and portfolio.ledger.room > 1


def first_if_large_then_by_gap(portfolio: Portfolio) -> bool:
    """A decomposition of a model. The race would not finish a large one in its head start."""
    policy, ledger, work = portfolio.policy, portfolio.ledger, portfolio.work(RELAXATIONS, BOXES)
    is_large = ledger.problem.size > policy.many_variables
    is_due = is_large or work >= policy.head_start or portfolio.engine(RELAXATIONS) is None
    if not (is_due and while_race_lasts(portfolio) and portfolio.is_open(PARTS)):
        return False
    parts, best = portfolio.engine(PARTS), float(ledger.tally.fun)
    others = (ledger.bound_by(engine) for engine in portfolio.engines if engine is not parts)
    rival = max(others, default=-np.inf)
    # A narrow lead must not starve the others, or they could never catch up.
    leads = parts.bound >= rival and best - parts.bound <= policy.gap_of_a_lead * (best - rival)
    share = policy.lead if is_large or leads else policy.share_of_trailing_parts
    return parts.work <= share * work + is_large * policy.head_start


def _have_parts_ended(portfolio: Portfolio) -> bool:
    """Or have come to where the boxes do better on what remains."""
    policy, ledger, parts = portfolio.policy, portfolio.ledger, portfolio.engine(PARTS)
    if parts is None or not parts.has_work:
        return True
    if parts.rounds >= policy.rounds_alone and parts.is_at_last_summand:
        return True
    has_spent = ledger.tally.nfev >= policy.share_of_budget_for_boxes * ledger.problem.max_evals
    if ledger.problem.size > policy.most_for_boxes or not has_spent:
        return False
    prices = portfolio.engine(BOXES).prices
    return prices.of_tally(ledger.tally) >= prices.patience


def after_parts(portfolio: Portfolio) -> bool:
    return portfolio.begun(REMAINDER) is not None or _have_parts_ended(portfolio)


def lead_on_plain_box(portfolio: Portfolio) -> bool:
    """The boxes join in where they may know better: they prove a convex chain at the first box."""
    if _have_parts_ended(portfolio) or _have_boxes_ended(portfolio):
        return False
    policy, parts = portfolio.policy, portfolio.engine(PARTS)
    if not (parts.structure.networks or parts.rounds >= policy.rounds_alone):
        return True
    boxes = portfolio.engine(BOXES)
    return boxes.work + boxes.prices.of_shortest_search >= policy.share_beside_parts * parts.work


def beside_parts(portfolio: Portfolio) -> bool:
    return not _have_parts_ended(portfolio)


def once_before_compiling(portfolio: Portfolio) -> bool:
    """A trial of relaxations is late, unless there are too many variables for cheap boxes."""
    policy, boxes = portfolio.policy, portfolio.boxes
    if boxes is None or not boxes.work or portfolio.ledger.room < 2:
        return False
    size = portfolio.ledger.problem.size if boxes.remainder is None else boxes.remainder.size
    share = policy.share_before_trials if size > policy.few_variables else 1
    is_due = boxes.history.relaxations_prove or portfolio.work() >= share * boxes.patience
    return is_due and boxes.is_open


def is_trial_pending(portfolio: Portfolio) -> bool:
    return once_before_compiling(portfolio) and portfolio.is_open(RELAXATIONS)


def when_race_stalls(portfolio: Portfolio) -> bool:
    """Late in a time limit, if the relaxations are of no use and the gap has hardly moved.

    Otherwise their solutions are the better starts, and a proof may still come.
    """
    policy, now, boxes = portfolio.policy, clock.current(), portfolio.records[BOXES]
    if now.seconds < policy.share_before_multistart * now.limit or portfolio.boxes is None:
        return False
    if not (while_race_lasts(portfolio) and boxes_lead(portfolio)):
        return False
    best = float(portfolio.ledger.tally.fun)
    gap, earlier = best - float(portfolio.bound), best - boxes.at(boxes.work / 2)
    return gap >= policy.gap_of_a_stall * earlier and _has_share_of_multistart(portfolio)


def _has_share_of_multistart(portfolio: Portfolio, head_start: float = 0) -> bool:
    spent = portfolio.work(MULTISTART)
    return spent <= portfolio.policy.lead_of_multistart * (portfolio.work() - spent + head_start)


def when_time_runs_short(portfolio: Portfolio) -> bool:
    """Or while the boxes wait for their compiled form, which will soon outrun them.

    A decomposition finds better points by itself.
    """
    if portfolio.is_planned(PARTS) and portfolio.begun(REMAINDER) is None:
        return False
    policy, now, boxes = (
        portfolio.policy,
        clock.current(),
        portfolio.boxes or portfolio.engine(BOXES),
    )
    if boxes is None or not boxes.is_open:
        return boxes is None
    seconds = now.seconds + 1e-6 * boxes.prices.of_shortest_search
    is_waiting = not boxes.stays_on_host and boxes.work >= boxes.patience
    if not (is_waiting or seconds >= policy.share_before_multistart * now.limit):
        return False
    return _has_share_of_multistart(portfolio, boxes.prices.step)
