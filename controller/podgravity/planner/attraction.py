"""How strongly flows pull at pods. It sets the scale of the search, so no figure depends on the units."""

import numpy as np

from podgravity.planner.kernel.board import Array, Board

_TICKETS = 1 << 14
_FOCUS = 30  # with a budget, only the most pulled pods are sent anywhere: so many for each eviction
_LEAST_FOCUS = 5000


class Attraction:
    """The pull of an edge on one pod is the most that the pod could gain on it."""

    def __init__(self, board: Board, budget: int) -> None:
        parties = board.parties
        party = np.repeat(np.arange(len(parties)), parties["end_edge"] - parties["first_edge"])
        movable = np.bincount(board.pods["party"], board.pods["movable"], len(parties))[party]
        pull = board.edges["rate"] * parties["share"][party] * board.weight.sum()
        order = np.argsort(-pull, kind="stable")
        order = order[(movable * pull)[order] > 0]
        order = order[np.cumsum(movable[order]) - movable[order] < max(_LEAST_FOCUS, _FOCUS * budget)]
        self._pairs = np.stack([party[order], board.edges["other"][order]], axis=1)
        self._pull, self._pods = pull[order], movable[order]
        self.pods = int(self._pods[np.unique(party[order], return_index=True)[1]].sum())
        stakes = np.cumsum(self._pull * self._pods)
        # Half of what can be gained is on the `heavy` edges that pull hardest.
        self.heavy = int(np.searchsorted(stakes, stakes[-1] / 2)) + 1 if self.pods else 0

    def typical(self) -> float:
        """The pull of the weakest heavy edge."""
        return float(self._pull[self.heavy - 1])

    def tickets(self, temperature: float) -> Array:
        """(party, partner) pairs to draw from. An edge far weaker than the temperature would not hold."""
        weights = np.cumsum(self._pods * np.minimum(self._pull / (3 * temperature), 1) ** 1.5)
        count = max(_TICKETS, 4 * len(weights)) if len(weights) > 100 else _TICKETS // 8
        drawn: Array = self._pairs[np.searchsorted(weights, (np.arange(count) + 0.5) / count * weights[-1])]
        return drawn
