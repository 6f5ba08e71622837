"""A program may use HiGHS itself, with its own number of threads, around our searches."""

from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pytest

import jaxopt_bb as bb
from jaxopt_bb.bounding.highs import Highs, Outcome


def solves_a_linear_program(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVar(1, 2)
    highs.changeColCost(0, 1)
    return highs.run() == highspy.HighsStatus.kOk and highs.getObjectiveValue() == 1


@pytest.mark.on_host
def test_the_users_highs_works_after_ours_and_ours_after_theirs(monkeypatch):
    outcomes, minimized = [], Highs.minimized

    def recorded(*arguments):
        solutions = minimized(*arguments)
        outcomes.extend(solutions.outcome)
        return solutions

    def search():
        outcomes.clear()
        weights = np.arange(1.0, 7.0)
        enough = bb.Constraint(lambda x: x[:3] @ x[3:], lower=2)
        result = bb.minimize(lambda x: weights @ x, [(0, 2)] * 6, constraints=enough)
        return bool(result.certified) and Outcome.SOLVED in outcomes

    def program():
        steps = [search(), solves_a_linear_program(3), search(), solves_a_linear_program(3)]
        highspy.Highs.resetGlobalScheduler(True)
        return steps

    monkeypatch.setattr(Highs, "minimized", recorded)
    with ThreadPoolExecutor(1) as fresh:  # in which no earlier test has left a scheduler
        assert fresh.submit(program).result() == [True] * 4
