"""`strategy: Full`: look ahead for a target, walk there in steps, and look again from where the walk ended.

Effort is counted in trials and the dice are seeded, so the same input gives the same plan.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from podgravity.planner import looking, ordering
from podgravity.planner.attraction import Attraction
from podgravity.planner.kernel.board import Array
from podgravity.planner.problem import Problem

TRIALS_PER_POD = 8_000
MOST_TRIALS = 10_000_000  # unless that leaves a pod fewer than the next
LEAST_TRIALS_PER_POD = 500
OPENINGS = 3
MANY_HEAVY = 100  # with so many heavy edges luck averages out, so one opening and half the trials will do
SMALL = 700_000  # a search of fewer trials is repeated, and the best plan kept
HEATS = (2, 0.6, 0.2)  # of each repetition; a cooler one stays nearer to home, where a walk is surer to arrive
ROUNDS = 6
SHORTFALL = 0.02  # a walk that misses less than this share of its target's gain has arrived


class _Route(NamedTuple):
    worth: float
    steps: list[Array]
    end: Array

    @property
    def evictions(self) -> int:
        return sum(map(len, self.steps))


def search(problem: Problem, budget: int, progress: Callable[[float], None]) -> list[Array]:
    attraction = Attraction(problem.board, budget)
    if not attraction.pods:
        return []
    pods = min(attraction.pods, budget + 300)
    openings, most = (OPENINGS, MOST_TRIALS) if attraction.heavy < MANY_HEAVY else (1, MOST_TRIALS // 2)
    trials = max(min(TRIALS_PER_POD * pods, most), LEAST_TRIALS_PER_POD * pods)
    heats = list(itertools.islice(itertools.cycle(HEATS), min(max(SMALL // trials, 1), 9)))
    stages, expected = itertools.count(1), len(heats) * (looking.STAGES + openings * looking.OPENING)
    planner = _Planner(problem, attraction, budget, lambda: progress(min(0.99, next(stages) / expected)))
    best = max((planner.route(trials, heat, openings) for heat in heats), key=lambda route: route.worth)
    return best.steps


class _Planner:
    def __init__(self, problem: Problem, attraction: Attraction, budget: int, on_stage: Callable[[], None]) -> None:
        self._problem, self._attraction, self._budget, self._on_stage = problem, attraction, budget, on_stage
        self._typical = attraction.typical()
        self._least_price = max(problem.terms.least_gain, self._typical * 1e-6)

    def route(self, trials: int, heat: float, openings: int) -> _Route:
        best = so_far = self._taken([])
        hot, price = heat * self._typical, max(self._least_price, self._typical / 30)
        for turn in range(ROUNDS):
            left, before = self._budget - so_far.evictions, self._problem.cost()
            lookout = looking.Lookout(self._problem, self._attraction, left, trials, self._least_price)
            target = lookout.look(hot, price, openings, self._on_stage)
            steps = self._walk(target.where, left, max(self._least_price, target.price / 20))
            best = max(best, reached := self._taken(so_far.steps + steps), key=lambda route: route.worth)
            shortfall = self._problem.cost() - target.cost
            blocked = shortfall > SHORTFALL * max(before - target.cost, target.cost / 2)
            if blocked and len(steps) > 1 and turn < ROUNDS // 2 and best.evictions <= ordering.LONG:
                # The rules closed the way. Keep the better half of the walk, and look again from there.
                so_far, trials, hot = self._taken(so_far.steps + steps[: len(steps) // 2]), trials // 2, hot / 10
            elif reached.evictions == self._budget or (turn > 1 and len(steps) <= best.evictions // ordering.LONG * 20):
                break
            else:
                so_far, trials, hot = reached, trials // (20 if turn == 0 else 1), max(hot / 10, target.price / 2)
            price, openings = target.price, 1
        return self._straightened(best)

    def _walk(self, goal: Array, budget: int, least_price: float) -> list[Array]:
        return ordering.walk(self._problem, goal, budget, least_price, self._on_stage)

    def _straightened(self, route: _Route) -> _Route:
        """Later rounds and detours move some pods twice. A walk straight to where they ended may do without."""
        home = self._problem.home
        for _ in range(2):
            if np.count_nonzero(route.end != home) < route.evictions <= ordering.LONG:
                self._problem.reset(home)
                direct = self._taken(self._walk(route.end, self._budget, self._least_price))
                route = max(route, direct, key=lambda one: one.worth)
        return route

    def _taken(self, steps: list[Array]) -> _Route:
        """Also leaves the board at the route's end."""
        end = self._problem.home.copy()
        for step in steps:
            end[step["pod"]] = step["target"]
        self._problem.reset(end)
        return _Route(-self._problem.cost() - self._least_price * sum(map(len, steps)), steps, end)
