"""How strongly flows pull at pods. It sets the scale of the search, so no figure depends on the units."""

import numpy as np

from podgravity.planner.kernel.board import Array, Board

# With a budget, only the most pulled pods are sent anywhere: enough for a wide choice, and a bound on the effort.
_CANDIDATES_PER_EVICTION = 30
_LEAST_CANDIDATES = 5000  # below this, leaving pods out would save little time
_SAMPLES = 1 << 14  # fine enough for light edges to appear, and small enough to be drawn again as the search cools
_SAMPLES_PER_EDGE = 4  # in a large cluster, so that an edge of average weight is never rounded away
_FEW_EDGES, _FEW_SAMPLES = 100, 1 << 11  # a small search would spend its time on drawing the full number
_HOLDING_PULL = 3  # in temperatures: chance seldom breaks such an edge, so a stronger one needs no more trials
_WEAK_EDGE_POWER = 1.5  # above 1, so that many weak edges together do not crowd out those that can hold


class Attraction:
    """The pull of an edge on one pod is the most that the pod could gain on it."""

    def __init__(self, board: Board, budget: int) -> None:
        peers = board.peers
        peer = np.repeat(np.arange(len(peers)), peers["end_edge"] - peers["first_edge"])
        movable = np.bincount(board.pods["peer"], board.pods["movable"], len(peers))[peer]
        pull = board.edges["rate"] * peers["share"][peer] * board.weight.sum()
        order = np.argsort(-pull, kind="stable")
        order = order[(movable * pull)[order] > 0]
        candidates = max(_LEAST_CANDIDATES, _CANDIDATES_PER_EVICTION * budget)
        order = order[np.cumsum(movable[order]) - movable[order] < candidates]
        self._pairs = np.stack([peer[order], board.edges["other"][order]], axis=1)
        self._pull, self._pods = pull[order], movable[order]
        self.pods = int(self._pods[np.unique(peer[order], return_index=True)[1]].sum())
        stakes = np.cumsum(self._pull * self._pods)
        # Half of what can be gained is on the `heavy` edges that pull hardest.
        self.heavy = int(np.searchsorted(stakes, stakes[-1] / 2)) + 1 if self.pods else 0

    def typical(self) -> float:
        """The pull of the weakest heavy edge."""
        return float(self._pull[self.heavy - 1])

    def samples(self, temperature: float) -> Array:
        """(peer, partner) pairs to draw from. An edge far weaker than the temperature would not hold."""
        weights = np.cumsum(self._pods * np.minimum(self._pull / (_HOLDING_PULL * temperature), 1) ** _WEAK_EDGE_POWER)
        count = max(_SAMPLES, _SAMPLES_PER_EDGE * len(weights)) if len(weights) > _FEW_EDGES else _FEW_SAMPLES
        drawn: Array = self._pairs[np.searchsorted(weights, (np.arange(count) + 0.5) / count * weights[-1])]
        return drawn
