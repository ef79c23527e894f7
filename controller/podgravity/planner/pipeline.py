"""DRA's rounds, then a way to a better placement if there is one, and then the rounds again."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from podgravity.planner import full, ordering, rounds
from podgravity.planner.kernel.board import Array
from podgravity.planner.problem import Problem

_LEAST_SHARE = 1e-9  # of the cost: a walk's price falls by factors, so it needs a floor above 0


class Outcome(NamedTuple):
    steps: list[Array]
    dra_share: float  # of what the steps gain, the part that the first rounds gain by themselves


def run(
    problem: Problem, budget: int, goal: Array | None, progress: Callable[[float], None], *, steered: bool
) -> Outcome:
    """Heads for `goal`, which an earlier search found. Without one it searches.

    If the goal is `steered`, the rounds have already shaped it, and only steps towards it are taken: the next rollout
    would undo any other, and the pod would be evicted again. Small gains are left to that rollout.
    """
    start, price = problem.cost(), rounds.least_for_a_target(problem) if steered else 0
    is_there = not start or (goal is not None and (goal == problem.home).all())
    alone = [] if steered and is_there else rounds.run(problem, budget, price)
    if is_there:
        return Outcome(alone, 1.0)
    reached, where, rounding = problem.cost(), problem.board.now.where.copy(), _LEAST_SHARE * start
    problem.start_over()
    if goal is None:
        steps = full.search(problem, budget, where, progress)
    else:
        steps = ordering.walk(problem, goal, budget, max(problem.terms.least_gain, price, rounding), lambda: None)
    problem.take(steps)
    if not steered:
        steps += rounds.run(problem, budget - sum(map(len, steps)))
    added, more = reached - problem.cost(), sum(map(len, steps)) - sum(map(len, alone))
    if steps and (steered or added > (max(rounding, more * problem.terms.least_gain) if more > 0 else -rounding)):
        return Outcome(steps, float(np.clip((start - reached) / (start - problem.cost()), 0, 1)))
    problem.give_up(np.zeros(len(problem.board.peers), bool))
    return Outcome([] if steered else alone, 1.0)
