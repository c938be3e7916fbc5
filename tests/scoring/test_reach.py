"""Policies that mix the observations of nearby agents themselves."""

import itertools

import networkx as nx
import numpy as np
import pytest
from helpers import damp

import lqrnet
from lqrnet import evaluate, make_lqr_network
from lqrnet.experiments import benchmark
from lqrnet.scoring.user_code.probes import probes_for


def peeking(reader, source):
    def policy(seen):
        actions = damp(seen)
        actions[f"agent_{reader}"] += 1e-3 * seen[f"agent_{source}"][0]
        return actions

    return policy


def chain(agents, **options):
    net = lqrnet.Network(0.5 * np.eye(agents), np.eye(agents), comm=nx.path_graph(agents))
    return make_lqr_network(net, max_cycles=3, **options)


@pytest.mark.parametrize("reach", [1, 2])
def test_a_reach_allows_its_distance_and_no_more(reach):
    env = chain(6)
    for reader, source in itertools.permutations(range(6), 2):
        score = evaluate(peeking(reader, source), env, 10, reach=reach)
        assert score.local is (abs(reader - source) <= reach)


def test_a_one_way_link_counts_only_in_its_direction():
    env = chain(3, one_way=[(0, 1)])
    assert evaluate(peeking(1, 0), env, 10, reach=1).local is True
    assert evaluate(peeking(0, 1), env, 10, reach=1).local is False


@pytest.mark.parametrize(("seed", "reach"), list(itertools.product(range(5), range(3))))
def test_the_probes_cover_every_pair_beyond_reach_on_any_graph(seed, reach):
    graph = nx.gnp_random_graph(14, 0.15, seed)
    net = lqrnet.Network(0.5 * np.eye(14), np.eye(14), comm=graph)
    probes = probes_for(make_lqr_network(net).settings.links, reach)
    for agent in graph:
        near = {f"agent_{other}" for other in nx.ego_graph(graph, agent, reach)}
        kept = [probe.kept for probe in probes if f"agent_{agent}" in probe.watched]
        assert frozenset.intersection(*kept) == near


def test_a_large_ring_takes_few_probes():
    assert len(probes_for(make_lqr_network("ring", 3000).settings.links, 1)) < 50


def test_the_floor_is_for_more_hops():
    env = make_lqr_network("dispatch")
    policy = lqrnet.design(env).policy
    near, far = (evaluate(policy, env, 5, reach=reach) for reach in (0, 1))
    assert far.floor == evaluate(damp, lqrnet.wrappers.Relay(env, hops=2), 5).floor < near.floor
    floors = [lqrnet.cost_floor(env.network, hops) for hops in (1, 2)]
    assert far.long_run_gap / near.long_run_gap == pytest.approx(floors[0] / floors[1])
    assert "not counted in traffic" in far.remarks[-1]


@pytest.mark.parametrize(
    "links",
    [
        {},
        {"link_delay": {(0, 1): 1}},
        {"link_jitter": 1},
        {"link_loss": 0.1},
        {"link_bits": 16},
        {"comm_schedule": [[(0, 1)], [(1, 2)]]},
    ],
    ids=str,
)
def test_a_warning_names_what_the_exchanges_bypass(links):
    def bypassed(reach):
        warnings = evaluate(damp, chain(3, **links), 10, reach=reach).warnings
        return [text.split("links' ")[1].split(".")[0] for text in warnings if "bypass" in text]

    assert (bypassed(0), bypassed(1)) == ([], list(links))


def test_beating_the_floor_of_bypassed_links_earns_no_second_mark():
    net = lqrnet.Network([[0, 0.9], [0.9, 0]], np.eye(2), R=0.01)
    gain = lqrnet.optimal_gain(net)

    def optimum(seen):
        return dict(zip(seen, -gain @ [row[0] for row in seen.values()], strict=True))

    score = evaluate(optimum, make_lqr_network(net, link_delay=2), reach=1)
    assert score.gap < 0.8 and not score.below_floor
    assert "bypass" in score.warnings[0]


@pytest.mark.parametrize("reach", [-1, 1.5, "1", True])
def test_a_bad_reach_is_refused(reach):
    with pytest.raises(ValueError, match="reach"):
        evaluate(damp, chain(3), reach=reach)


def test_the_benchmark_goes_by_the_policys_attribute():
    def entrant(env, steps, seed):
        policy = peeking(0, 1)
        policy.reach = 1
        return policy

    def marks(suite, task):
        rows = benchmark(entrant, suite, scenarios=[task], steps=10, seeds=1, episodes=10)
        return rows[-1]["marks"]

    assert marks("default", "paper") == []
    assert "bypassed the links" in marks("default", "paper-delayed")
    assert marks("links", "partners") == ["too many hops"]
