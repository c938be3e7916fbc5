"""Scores behind sensors, and with noise that agents share."""

import math

import numpy as np
import pytest
from helpers import damp, lazy

import lqrnet
from lqrnet.exact.reading_floor import MAX_SIZE
from lqrnet.scoring.references import floor_ratio, foresight_ratio
from lqrnet.scoring.score import remarks_on_floor


def test_a_simulated_kalman_filter_meets_the_central_floor():
    """One state, so that the filter and the gains for an episode fit in a few lines."""
    a, c, g, steps = 1.1, 2.0, 0.5, 4
    net = lqrnet.Network([[a]], [[1]], C=[[c]], G=[[g, g]])
    spreads = {"noise_std": [1, 2], "sensor_std": 3, "init_std": 2, "init_mean": 1}
    env = lqrnet.make_lqr_network(net, max_cycles=steps, action_limit=1e3, **spreads)
    values = [0.0]
    for _ in range(steps):
        values.append(1 + a**2 * values[-1] / (1 + values[-1]))

    class Filter:
        def reset(self):
            self.mean, self.variance, self.left = 1.0, 4.0, steps

        def __call__(self, seen):
            trust = self.variance * c / (c**2 * self.variance + 9)
            estimate = self.mean + trust * (seen["agent_0"][0] - c * self.mean)
            self.left = max(self.left - 1, 0)
            u = -a * values[self.left] / (1 + values[self.left]) * estimate
            self.mean = a * estimate + u
            self.variance = a**2 * (1 - trust * c) * self.variance + 5 * g**2
            return {"agent_0": np.array([u])}

    score = lqrnet.evaluate(Filter(), env, episodes=3000)
    assert score.ratio == pytest.approx(score.floor, abs=np.ptp(score.interval))
    assert np.ptp(score.interval) < 0.1 < score.floor - 1


def test_each_sensor_noise_has_its_own_floor():
    net = lqrnet.make_lqr_network().network
    envs = [lqrnet.make_lqr_network(net, sensor_std=std) for std in (0, 0.5, 1)]
    floors = [floor_ratio(env.settings, 1).cost for env in envs]
    assert floors[0] < floors[1] < floors[2]


def test_k_star_is_priced_with_the_noises_covariance():
    net = lqrnet.make_lqr_network("dispatch").network
    for G in (np.ones(8), np.resize([1, -1], 8)):
        shared = lqrnet.Network(**net.parts(), G=G)
        settings = lqrnet.make_lqr_network(shared, max_cycles=10**5).settings
        assert floor_ratio(settings, math.inf).cost == pytest.approx(1, abs=2e-3)


def test_sensors_do_not_hide_that_episodes_are_short():
    exact, noisy = (lqrnet.make_lqr_network("platoon", max_cycles=5, sensor_std=s) for s in (0, 9))
    assert foresight_ratio(noisy.settings) == foresight_ratio(exact.settings)
    (warning,) = (text for text in lqrnet.evaluate(lazy, noisy, 5).warnings if "short" in text)
    assert "on the true state" in warning


def test_one_who_sees_past_the_sensors_is_below_the_floor():
    env = lqrnet.make_lqr_network(sensor_std=1)
    K = lqrnet.optimal_gain(env.network)
    assert not lqrnet.evaluate(damp, env, 20).below_floor
    score = lqrnet.evaluate(lambda seen: dict(zip(seen, -K @ env.state(), strict=True)), env, 20)
    assert score.below_floor
    assert any("more than the sensors read" in warning for warning in score.warnings)


def test_the_remark_goes_by_what_the_sensors_read():
    net = lqrnet.make_lqr_network("dispatch").network
    far = np.eye(8)
    far[0, 7] = 1
    for C, count in ((2 * np.eye(8), 0), (far, 1)):
        env = lqrnet.make_lqr_network(lqrnet.Network(**net.parts(), C=C))
        assert len(list(remarks_on_floor(env.settings, 2.0, 1))) == count


def test_a_large_network_gets_a_rough_floor():
    env = lqrnet.make_lqr_network("ring", MAX_SIZE + 1, sensor_std=0.1, max_cycles=3)
    assert any("rough" in warning for warning in lqrnet.evaluate(damp, env, 2).warnings)
