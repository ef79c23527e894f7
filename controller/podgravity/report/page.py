"""The plan as one HTML file that loads nothing. Long lists are cut, so it stays small at any size."""

import heapq
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import jinja2

from podgravity import __version__
from podgravity.model import boundaries
from podgravity.model.snapshot import Flow
from podgravity.model.topology import Domain
from podgravity.report import terminal, units
from podgravity.report.summary import Summary

MOST_BRANCHES = (12, 8, 6)  # at the top of the tree, below that, and further down
MOST_TREE_ROWS = 600
MOST_FLOWS = 12
MOST_STEPS = 100
CURVE_POINTS = 200


@dataclass
class Branch:
    name: str
    level: str
    pods: tuple[int, int]
    before: float
    after: float
    scale: float  # the most that crosses any domain of its level
    children: list["Branch"] = field(default_factory=list)


def render(summary: Summary) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("podgravity.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: units.printable(value) if type(value) is str else value,
    )
    heaviest = heapq.nlargest(MOST_FLOWS, summary.snapshot.flows, key=lambda flow: flow.rate)
    return environment.get_template("page.html.jinja").render(
        summary=summary,
        snapshot=summary.snapshot,
        plan=summary.plan,
        units=units,
        terminal=terminal,
        tree=_Tree(summary).branches((), 0),
        curve=_curve(summary),
        flows=[(flow, *_widest_crossing(summary, flow)) for flow in heaviest],
        steps=summary.plan.steps[:MOST_STEPS],
        version=__version__,
    )


def _widest_crossing(summary: Summary, flow: Flow) -> tuple[str, float, float]:
    """The widest level that the flow crosses, and the share of it that does so before and after."""
    before, after = summary.flow_totals(flow)
    level = next((i for i in summary.levels if before.share(i) or after.share(i)), summary.levels[-1])
    return summary.snapshot.topology.levels[level].name, before.share(level), after.share(level)


def _curve(summary: Summary) -> str:
    """SVG points in a box of 100 by 100."""
    if not summary.plan.steps:
        return ""
    points = [*summary.curve[:: 1 + len(summary.curve) // CURVE_POINTS], summary.curve[-1]]
    return " ".join(
        f"{100 * p.evictions / summary.plan.evictions:.2f},{100 - 100 * p.gain / summary.gain:.2f}" for p in points
    )


class _Tree:
    def __init__(self, summary: Summary) -> None:
        snapshot, self._levels = summary.snapshot, summary.levels
        self._topology = topology = snapshot.topology
        placements = (snapshot.placement, summary.plan.placement)
        self._crossing = [defaultdict(float, boundaries.crossing(snapshot, at)) for at in placements]
        self._pods: list[Counter[Domain]] = [Counter(), Counter()]
        self._children: dict[Domain, set[Domain]] = defaultdict(set)
        hosted = [Counter(at.values()) for at in placements]
        for node in topology.paths:
            chain = [topology.domain(node, level) for level in self._levels]
            for parent, domain in zip([(), *chain], chain):
                self._children[parent].add(domain)
                for pods, counts in zip(self._pods, hosted):
                    pods[domain] += counts[node]
        self._rows = 0
        self._scale: dict[int, float] = defaultdict(float)
        for domain, rate in (item for side in self._crossing for item in side.items()):
            self._scale[len(domain)] = max(self._scale[len(domain)], rate)

    def branches(self, parent: Domain, depth: int) -> list[Branch]:
        """The busiest, in order of name, and then the rest as one."""
        before, after = self._crossing
        level = self._topology.levels[self._levels[depth]].name
        ranked = sorted(self._children[parent], key=lambda domain: (-max(before[domain], after[domain]), domain))
        most = MOST_BRANCHES[min(depth, len(MOST_BRANCHES) - 1)]
        shown, rest = sorted(ranked[:most]), ranked[most:]
        self._rows += len(shown)
        found = [self._branch(domain[-1], level, [domain]) for domain in shown]
        for branch, domain in zip(found, shown):
            if depth + 1 < len(self._levels) and (depth == 0 or self._rows < MOST_TREE_ROWS):
                branch.children = self.branches(domain, depth + 1)
        return found + (
            [self._branch(f"{units.count(len(rest), f'more {level}')}, on average", "", rest)] if rest else []
        )

    def _branch(self, name: str, level: str, domains: list[Domain]) -> Branch:
        before, after = (sum(side[domain] for domain in domains) / len(domains) for side in self._crossing)
        first, last = (round(sum(side[domain] for domain in domains) / len(domains)) for side in self._pods)
        return Branch(name, level, (first, last), before, after, self._scale[len(domains[0])])
