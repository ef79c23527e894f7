"""The paper's figures, lemmas and theorems."""

import doctest
import itertools
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from podgravity import dra
from podgravity.dra import decision, system


def loads(network, traffic, placement, source, destination):
    return decision.loads_towards(system.local_view(source, traffic, placement), network, destination)


def test_figure_2_benefit_is_positive_less_negative_load():
    network = dra.Tree([("left", "s"), ("s", "d"), ("d", "right")])
    traffic = {("p", "right"): 9, ("right", "p"): 6, ("p", "d"): 5, ("p", "left"): 5, ("s", "p"): 3}
    found = loads(network, traffic, {"p": "s"}, "s", "d")
    assert (found.positive_load({"p"}), found.negative_load({"p"}), found.benefit({"p"})) == (20, 8, 12)


def test_figure_3_only_the_super_process_gains():
    network, start = dra.Tree([("n1", "n2")]), {"p1": "n1", "p2": "n1"}
    traffic = {("p1", "n1"): 1, ("p1", "p2"): 8, ("p2", "n2"): 6}
    found = loads(network, traffic, start, "n1", "n2")
    assert (dra.cost(network, traffic, start), found.benefit({"p1"}), found.benefit({"p2"})) == (6, -9, -2)
    [only] = dra.rounds(network, traffic, start)
    assert only.migrations == (dra.Migration(frozenset(start), "n1", "n2", 5),)
    assert dra.cost(network, traffic, only.placement) == 1


def test_the_examples_in_the_docstrings_run():
    results = [doctest.testmod(module) for module in (dra, dra.averaging)]
    assert [(result.failed, result.attempted > 0) for result in results] == [(0, True)] * 2


@st.composite
def min_cut_graphs(draw):
    processes = [f"p{i}" for i in range(draw(st.integers(1, 6)))]
    weight = st.sampled_from([0, 0, 0.25, 1, 2, 3, 7, 2**40])
    positive, negative = ({p: draw(weight) for p in processes} for _ in range(2))
    return decision.Loads(positive, negative, {pair: draw(weight) for pair in itertools.combinations(processes, 2)})


@given(min_cut_graphs(), st.sampled_from([1, 1.5, 2]))
def test_the_cut_is_the_best_subset_and_the_smallest_of_equals(found, inertia):
    subsets = [set(c) for size in range(7) for c in itertools.combinations(found.positive, size)]
    best = max(subsets, key=lambda group: (found.benefit(group, inertia), -len(group)))
    assert decision.super_process(found, inertia) == best


def random_application(dice, hosts, most):
    processes = [f"p{i}" for i in range(dice.randint(1, most))]
    ends = processes + hosts
    traffic = {(dice.choice(processes), dice.choice(ends)): dice.randint(1, 20) for _ in range(3 * len(processes))}
    return traffic, {process: dice.choice(hosts) for process in processes}


def check_rounds(network, traffic, placement, **options):
    for done in dra.rounds(network, traffic, placement, **options):
        gain = dra.cost(network, traffic, placement) - dra.cost(network, traffic, done.placement)
        assert gain == sum(migration.benefit for migration in done.migrations) > 0
        placement = done.placement
        yield placement


def test_on_1000_hosting_trees_benefits_add_up_and_the_result_is_optimal():
    for seed in range(1000):
        dice = random.Random(seed)
        hosts = [f"n{i}" for i in range(dice.randint(2, 5))]
        network = dra.Tree((host, dice.choice(hosts[:i])) for i, host in enumerate(hosts) if i)
        traffic, start = random_application(dice, hosts, 5)
        end = [start, *check_rounds(network, traffic, start)][-1]
        everywhere = (dict(zip(start, choice)) for choice in itertools.product(hosts, repeat=len(start)))
        assert dra.cost(network, traffic, end) == min(dra.cost(network, traffic, one) for one in everywhere), seed


HIERARCHIES = {
    "zones and racks": dra.Hierarchy({f"{z}{r}{n}": (z, r) for z in "ab" for r in "12" for n in "xy"}, [6, 4, 2]),
    "a tree of clusters": dra.ClusterTree([("a", "b"), ("b", "c")], {c: [f"{c}1", f"{c}2"] for c in "abc"}),
}


@pytest.mark.parametrize("network", HIERARCHIES.values(), ids=HIERARCHIES)
def test_in_hierarchical_networks_every_round_gains_and_fits(network):
    rounds = 0
    for seed in range(150):
        dice = random.Random(seed)
        traffic, start = random_application(dice, list(network.hosts), 10)
        room = {host: max(3, list(start.values()).count(host)) for host in network.hosts}
        for placement in check_rounds(network, traffic, start, capacities=room, inertia=dice.choice([1, 1.25])):
            assert all(list(placement.values()).count(host) <= room[host] for host in room)
            rounds += 1
    assert rounds > 200


def test_adjacent_processes_do_not_swap_but_others_move_together():
    traffic = {("a", "b"): 5, ("c", "n2"): 1, ("d", "n3"): 1}
    network = dra.Tree([("n1", "n2"), ("n2", "n3"), ("n3", "n4")])
    first = next(dra.rounds(network, traffic, {"a": "n1", "b": "n2", "c": "n2", "d": "n4"}))
    assert first.placement["a"] == first.placement["b"]
    assert first.placement["d"] == "n3"


def test_inertia_holds_a_move_that_barely_gains():
    network, traffic = dra.Tree([("n1", "n2")]), {("p", "n1"): 10, ("p", "n2"): 11}
    assert [len(list(dra.rounds(network, traffic, {"p": "n1"}, inertia=i))) for i in (1, 1.2)] == [1, 0]


def test_pruning_drops_the_least_beneficial_process():
    traffic = {("big", "n2"): 9, ("small", "n2"): 3, ("big", "small"): 1}
    [only] = dra.rounds(dra.Tree([("n1", "n2")]), traffic, {"big": "n1", "small": "n1"}, capacities={"n2": 1})
    assert only.placement == {"big": "n2", "small": "n1"}


def test_a_move_between_clusters_comes_before_a_better_one_inside():
    network = dra.Hierarchy({"a1": ["a"], "a2": ["a"], "b1": ["b"]}, [2, 1])
    view = system.local_view("a1", {("p", "a2"): 100, ("q", "b1"): 1}, {"p": "a1", "q": "a1"})
    assert decision.decide(view, network, inertia=1, admits=lambda *_: True).processes == {"q"}


@pytest.mark.parametrize(
    ("traffic", "placement", "cause"),
    [
        ({("p", "x"): 1}, {"p": "n1"}, "neither"),
        ({("p", "n1"): -1}, {"p": "n1"}, "negative"),
        ({}, {"p": "x"}, "on a host"),
    ],
)
def test_bad_input_names_its_cause(traffic, placement, cause):
    with pytest.raises(ValueError, match=cause):
        list(dra.rounds(dra.Tree([("n1", "n2")]), traffic, placement))
