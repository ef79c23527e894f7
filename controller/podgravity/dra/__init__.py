"""The Distributed Reassignment Algorithm, as Tziritas, Xu, Hong and Khan published it.

Figure 3 of the paper, where no single process gains by moving but the two together do:

>>> from podgravity import dra
>>> network = dra.Tree([("n1", "n2")])
>>> traffic = {("p1", "n1"): 1, ("p1", "p2"): 8, ("p2", "n2"): 6}
>>> start = {"p1": "n1", "p2": "n1"}
>>> dra.cost(network, traffic, start)
6
>>> [last] = dra.rounds(network, traffic, start)
>>> last.placement, dra.cost(network, traffic, last.placement)
({'p1': 'n2', 'p2': 'n2'}, 1)
"""

from podgravity.dra.averaging import average
from podgravity.dra.decision import Migration
from podgravity.dra.networks import ClusterTree, Hierarchy, Tree
from podgravity.dra.system import Round, cost, rounds

__all__ = ["ClusterTree", "Hierarchy", "Migration", "Round", "Tree", "average", "cost", "rounds"]
