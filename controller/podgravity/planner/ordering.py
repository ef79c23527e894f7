"""Orders the moves towards a target into steps, at a falling price for an eviction."""

from collections.abc import Callable

import numpy as np

from podgravity.planner.kernel import board as kernel
from podgravity.planner.kernel import walking
from podgravity.planner.kernel.board import Array
from podgravity.planner.problem import Problem

_ATTEMPTS, _LAST_ATTEMPTS = 2, 12  # at a step from each pod; the second once the price is down
LONG = 2000  # moves; a longer walk leaves its last few rather than try so hard
_FULL_SWEEPS = 6  # every so many sweeps look even at pods that showed no promise


def walk(problem: Problem, goal: Array, budget: int, least_price: float, on_sweep: Callable[[], None]) -> list[Array]:
    """Takes the steps on the board, and returns each as an array of the kernel's moves."""
    most = problem.terms.most_pods
    seeds = np.flatnonzero(goal != problem.board.now.where)
    room = min(budget, 2 * len(seeds))
    state = walking.Walk(
        goal=goal.copy(),
        seeds=seeds,
        promise=np.zeros(len(seeds)),
        trial=np.zeros(most, kernel.MOVE),
        ratios=np.zeros(most + 1),
        moves=np.zeros(room, kernel.MOVE),
        ends=np.zeros(room, np.int64),
        taken=np.zeros(2, np.int64),
    )
    last_attempts, few = (_LAST_ATTEMPTS, 0) if len(seeds) <= LONG else (_LAST_ATTEMPTS // 3, len(seeds) // 100)
    price, turn, idle = 2 * max(problem.cost(), least_price), 0, 0
    while idle < 2 and state.taken[1] < room:
        before, lowest = state.taken[1], price <= least_price
        hope = 0.0 if lowest or turn % _FULL_SWEEPS == 0 else price / 2
        walking.sweep(problem.board, problem.terms, state, price, hope, last_attempts if lowest else _ATTEMPTS)
        on_sweep()
        idle = idle + 1 if lowest and state.taken[1] - before <= few else 0
        price, turn = max(least_price, min(0.85 * price, max(price / 4, float(state.promise.max())))), turn + 1
    return np.split(state.moves[: state.taken[1]], state.ends[: state.taken[0]])[:-1]
