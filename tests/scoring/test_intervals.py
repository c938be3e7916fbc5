"""What a score says of its own sampling error."""

import numpy as np
import pytest
from helpers import damp

import lqrnet
from lqrnet import Network, evaluate, make_lqr_network
from lqrnet.learners import LinearPolicy
from lqrnet.scoring.evaluation import optimal_costs, score_episodes
from lqrnet.scoring.intervals import ratio_interval
from lqrnet.scoring.measures import figures_of
from lqrnet.scoring.preparing import prepare


@pytest.mark.parametrize("count", [2, 3, 5, 10, 20, 100])
@pytest.mark.parametrize("noise_std", [0.1, 0])  # without noise, costs are most skewed
def test_the_interval_covers_as_often_as_it_says(count, noise_std):
    net = Network(np.diag([0.98, 0.3]), np.eye(2), comm=[(0, 1)])
    env = make_lqr_network(net, noise_std=noise_std, max_cycles=20)
    idle = LinearPolicy(np.zeros((2, 2)), [1, 1], [1, 1])
    score, costs = score_episodes(prepare(idle, env), 5000, 0)
    best = optimal_costs(env.settings, 5000, 0)
    picks = np.random.default_rng(0).integers(5000, size=(2000, count))
    low, high = np.transpose([ratio_interval(costs[pick], best[pick]) for pick in picks])
    assert 0.925 < np.mean((low <= score.ratio) & (score.ratio <= high)) < 0.99


def test_one_episode_gives_no_interval():
    env = make_lqr_network()
    score = evaluate(damp, env, 1)
    assert score.interval == (0, np.inf)
    assert "too few episodes" in score.warnings[0]
    assert figures_of(score, damp, env.network)["cost_ratio_high"] is None


@pytest.mark.parametrize("episodes", [3, 20])
def test_a_gap_below_one_is_called_impossible_whatever_the_locality(episodes):
    env = make_lqr_network("partners")
    K = lqrnet.optimal_gain(env.network)

    def central(seen):
        return dict(zip(seen, -K @ [row[0] for row in seen.values()], strict=True))

    score = evaluate(central, env, episodes)
    assert (score.below_floor, score.local) == (True, False)
    assert "impossible" in score.warnings[-1]


def test_sampling_error_is_not_called_impossible():
    env = make_lqr_network("partners", max_cycles=30)
    policy = lqrnet.train("team-model", env, 2000, hops=1).policy
    scores = [
        score_episodes(prepare(policy, env), count, seed, verdict=False)[0]
        for count in (2, 5, 20)
        for seed in range(8)
    ]
    assert min(score.gap for score in scores) < 0.95
    assert not any(score.below_floor for score in scores)
