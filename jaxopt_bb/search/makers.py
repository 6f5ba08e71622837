"""How each engine of the plan is made, from what its portfolio has come to so far."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxopt_bb.local.finders import GraphFinder
from jaxopt_bb.problem.domain import Domain
from jaxopt_bb.search import turns
from jaxopt_bb.search.boxes.frontier import StackFrontier
from jaxopt_bb.search.boxes.step import BoxSearch
from jaxopt_bb.search.engines.attack import Attack
from jaxopt_bb.search.engines.boxes import BoxEngine, Recipe
from jaxopt_bb.search.engines.decomposition.on_host import PartsSearch
from jaxopt_bb.search.engines.decomposition.structure import structure_of
from jaxopt_bb.search.engines.engine import BOXES, PARTS, RELAXATIONS, REMAINDER
from jaxopt_bb.search.engines.enumeration import Enumeration
from jaxopt_bb.search.engines.first_look import FirstLook
from jaxopt_bb.search.engines.multistart import Multistart
from jaxopt_bb.search.engines.relaxed.tree import Tree
from jaxopt_bb.search.engines.relaxed.trial import Trial
from jaxopt_bb.search.facts import Contractors, Facts
from jaxopt_bb.search.ledger import Reason
from jaxopt_bb.search.portfolio import Portfolio

BoxMaker = Callable[[Portfolio], BoxEngine]


def first_look(portfolio: Portfolio) -> FirstLook:
    return FirstLook(portfolio.ledger, portfolio.proposals)


def multistart(portfolio: Portfolio) -> Multistart:
    return Multistart(portfolio.ledger)


def attack(portfolio: Portfolio) -> Attack:
    return Attack(portfolio.ledger)


def relaxations(portfolio: Portfolio) -> Tree | None:
    return portfolio.lifting and Tree(portfolio.lifting, portfolio.proposals)


def trial_of_relaxations(portfolio: Portfolio) -> Trial | None:
    assert portfolio.boxes is not None
    return Trial.beside(portfolio.boxes, portfolio.ledger)


def enumeration(portfolio: Portfolio) -> Enumeration | None:
    return portfolio.lifting and Enumeration.of(portfolio.lifting, portfolio.proposals)


def parts(portfolio: Portfolio) -> PartsSearch | None:
    problem, model = portfolio.ledger.problem, portfolio.ledger.model
    # Only on a plain box do the boxes take over what it leaves.
    is_plain = portfolio.is_planned(REMAINDER)
    structure = structure_of(model, problem.domain, may_eliminate=True, may_leave_rest=is_plain)
    if structure is None or (problem.domain.is_open and structure.networks):
        return None
    return PartsSearch(structure, portfolio.proposals, portfolio.memory_limit)


def recipe_for(facts: Facts, chosen: Contractors) -> Recipe:
    """Second-order bounds that the user asks for run from the start."""
    problem, model, at_once = facts.problem, facts.model, bool(facts.settings.second_order)
    finder, frontier = GraphFinder.of(problem, model), StackFrontier(2, 2, problem.domain)
    costly = chosen.while_they_pay
    search = BoxSearch(model, facts.goal, finder, frontier, chosen.always, costly * at_once)
    later = costly * (not at_once)
    return Recipe(search, chosen.once_they_pay, later, facts.settings.batch, facts.policy)


def box_maker(facts: Facts, contractors: Callable[[Facts], Contractors]) -> BoxMaker:
    """On a model, the boxes begin with the one that the relaxations have narrowed."""

    def begin(portfolio: Portfolio) -> BoxEngine:
        ledger, problem = portfolio.ledger, portfolio.ledger.problem
        tree: Tree | None = portfolio.begun(RELAXATIONS) if facts.is_model else None
        if tree is not None:
            low, high, _, _ = (field[..., 0] for field in tree.boxes(tree.root_ends))
            domain = Domain(problem.domain.integers, bool(np.isinf(high - low).any()))
            problem = dataclasses.replace(problem, lower=low, upper=high, domain=domain)
        lifting = portfolio.lifting if facts.is_model and problem.domain.is_open else None
        own: Any = {"problem": problem, "model": ledger.model, "lifted": lifting and lifting.model}
        narrowed = dataclasses.replace(facts, **own)
        recipe = recipe_for(narrowed, contractors(narrowed))
        engine = BoxEngine(ledger, problem, recipe, best_first=facts.is_model)
        if tree is not None:
            ledger.close(engine, Reason.REJECTED, ledger.closed_by(tree).rejected)
        return engine

    return begin


def remainder(make_boxes: BoxMaker) -> Callable[[Portfolio], BoxEngine | None]:
    """The boxes take over what a decomposition has left open, and it retires."""

    def begin(portfolio: Portfolio) -> BoxEngine | None:
        search, size = portfolio.begun(PARTS), portfolio.ledger.problem.size
        if search is None:  # A checkpoint has the remainder.
            return make_boxes(portfolio)
        if search.is_too_large and size > portfolio.policy.most_for_boxes:
            return None
        if not (left := search.remaining()).is_free.any():
            return None
        engine = make_boxes(portfolio)
        engine.keep_to(left, portfolio.begun(BOXES))
        portfolio.retire(PARTS, BOXES)
        return engine

    return begin


def search_from_leading_boxes(portfolio: Portfolio) -> None:
    is_alone = portfolio.ledger.model.is_dense and portfolio.begun(RELAXATIONS) is None
    if portfolio.boxes is not None and (is_alone or turns.boxes_lead(portfolio)):
        portfolio.boxes.propose(portfolio.proposals)
