"""The relay learners on a plant that cannot be reset."""

import numpy as np
import pytest
from helpers import slow

import lqrnet
from lqrnet.learners.fits.cautious import cautious_gains, lagged_effects
from lqrnet.learners.relayed.unbroken.explorer import UnbrokenExplorer
from lqrnet.learners.relayed.unbroken.pilot import Post
from lqrnet.learners.relayed.unbroken.state_pilot import StatePilot

make = lqrnet.make_lqr_network
BOEING = lqrnet.Network(
    [
        [0.99, 0.03, -0.02, -0.32],
        [0.01, 0.47, 4.7, 0],
        [0.02, -0.06, 0.4, 0],
        [0.01, -0.04, 0.72, 0.99],
    ],
    [[0.01, 0.99], [-3.44, 1.66], [-0.83, 0.44], [-0.47, 0.25]],
)


def rooms(**options):
    """Four rooms in kelvin and watts, with a step of a minute and a time constant of 14 hours."""
    walls = np.diag([1, 2, 2, 1]) - np.eye(4, k=1) - np.eye(4, k=-1)
    A, B = (-100 * np.eye(4) - 200 * walls) / 5e6, np.eye(4) / 5e6
    net = lqrnet.Network.from_continuous(A, B, 60, R=1e-6)
    return make(net, noise_std=0.02, action_limit=3000, state_limit=50, max_cycles=500, **options)


def sums_of(net, samples, probing, seed=0):
    rng = np.random.default_rng(seed)
    x, u = (
        rng.normal(size=(samples, net.n_states)),
        probing * rng.normal(size=(samples, net.n_inputs)),
    )
    rows = np.hstack([x, u, x @ net.A.T + u @ net.B.T + 0.1 * rng.normal(size=x.shape)])
    return (rows.T @ rows)[None], np.array([samples])


def test_the_cautious_gain_tends_to_the_optimum_and_shuns_what_is_untried():
    net = make().network
    best, weights = lqrnet.optimal_gain(net), (net.Q[None], net.R[None])
    informed = cautious_gains(*sums_of(net, 100_000, 1), *weights)
    np.testing.assert_allclose(informed.gain[0], best, atol=2e-3)
    assert informed.step_cost[0] == pytest.approx(lqrnet.optimal_cost(net, 0.1), rel=0.02)
    assert informed.likely_excess()[0] < 1e-3
    ignorant = cautious_gains(*sums_of(net, 200, 1e-4), *weights)
    assert np.abs(ignorant.gain).max() < 0.01 * np.abs(best).max()


def test_a_dear_input_is_probed_less_and_all_probing_fades():
    net = lqrnet.Network(0.5 * np.eye(2), 0.01 * np.eye(2), R=np.diag([1, 100]))
    found = cautious_gains(*sums_of(net, 10_000, 10), net.Q[None], net.R[None])
    (cheap, dear), later = found.probing_variances(10_000)[0], found.probing_variances(40_000)[0]
    assert cheap / dear == pytest.approx(100, rel=0.01)
    assert later[0] / cheap == pytest.approx(0.5, rel=0.01)


def test_an_inputs_effect_is_its_share_of_the_readings_variance():
    rng, y = np.random.default_rng(0), np.zeros(20_001)
    u, noise = rng.normal(size=(2, 20_000))
    for t in range(20_000):
        y[t + 1] = 0.8 * y[t] + 0.5 * u[t] + noise[t]
    effect, doubt = lagged_effects(np.column_stack([y[:-1], u])[:, None], y[1:, None])
    assert (effect[0], doubt[0]) == pytest.approx((0.25, 1 / 20_000), rel=0.06)


@pytest.mark.parametrize(
    "learner", ["team-model", "certainty-equivalence", "local-model", slow("relay-q")]
)
def test_they_learn_for_a_fraction_of_the_price_with_resets(learner):
    env = make("ring", 5)
    unbroken, restarted = (lqrnet.train(learner, env, 1500, resets=r) for r in (False, True))
    assert (unbroken.learning.resets, unbroken.learning.blow_ups) == (0, 0)
    assert unbroken.learning.regret < 0.05 * restarted.learning.regret
    assert lqrnet.evaluate(unbroken.policy, env, episodes=20).gap < 1.15


def test_a_seed_runs_the_same_alone_as_in_a_batch_and_its_result_can_be_saved(tmp_path):
    env = make(link_loss=0.2, action_limit=0.4)
    alone = lqrnet.train("team-model", env, 500, seed=3, resets=False)
    batched = lqrnet.train_many("team-model", env, [2, 3], 500, resets=False)[1]
    assert alone.learning.cost == pytest.approx(batched.learning.cost, rel=1e-9)
    assert alone.learning.peak_input <= 0.4
    alone.save(tmp_path / "run.npz")
    np.testing.assert_array_equal(lqrnet.load_result(tmp_path / "run.npz").gain, alone.gain)


def spoil_a_fit(monkeypatch):
    hear_of = UnbrokenExplorer.hear_of

    def spoil_once(explorer, run, step, refit):
        hear_of(explorer, run, step, refit)
        if 600 < step < 1200:
            everyone = np.ones(len(refit.failed), bool)
            explorer._posts[run] = [Post(everyone, lambda seen: -0.5 * refit.policy.act(seen))]

    monkeypatch.setattr(UnbrokenExplorer, "hear_of", spoil_once)


def test_agents_fall_back_when_a_fit_lets_the_state_run_away(monkeypatch):
    spoil_a_fit(monkeypatch)
    result = lqrnet.train("team-model", make(), 1600, resets=False)
    assert (result.learning.blow_ups, result.stable) == (0, True)
    assert "the state ran away" in result.message


def test_an_agent_falls_back_only_once_the_news_has_reached_it(monkeypatch):
    spoil_a_fit(monkeypatch)
    retreat, first_retreats = StatePilot.retreat, {}

    def noted(pilot, run, step, agents):
        for agent in np.flatnonzero(agents) if step > 600 else ():
            first_retreats.setdefault(agent, step)
        return retreat(pilot, run, step, agents)

    monkeypatch.setattr(StatePilot, "retreat", noted)
    chain = lqrnet.Network(0.9 * np.eye(3), np.eye(3), comm=[(0, 1), (1, 2)])
    lqrnet.train("team-model", make(chain, link_delay=2), 1300, resets=False, hops=1)
    # The team's cost is complete at the middle agent one link, of three steps, before the ends.
    assert first_retreats[0] == first_retreats[2] == first_retreats[1] + 3


def actions_of(monkeypatch, learner, env, steps):
    """Return (steps, agents, inputs) of an unbroken run."""
    act, actions = UnbrokenExplorer.act, []
    with monkeypatch.context() as patch:
        patch.setattr(
            UnbrokenExplorer, "act", lambda *given: actions.append(act(*given)) or actions[-1]
        )
        lqrnet.train(learner, env, steps, resets=False)
    return np.concatenate(actions)


@pytest.mark.filterwarnings("ignore:.*(disconnected|unstable)")
@pytest.mark.parametrize("learner", ["local-model", "neighborhood-q"])
@pytest.mark.parametrize(
    "change",
    [{"growth": 1.2}, {"effect": 1e-4}, {"noise": 0, "effect": 0}, {"loss": 0.97}],
    ids=["runs away", "is hard to learn", "stands still", "loses its samples"],
)
def test_agents_are_untouched_by_a_part_that_they_have_no_link_to(monkeypatch, learner, change):
    def two_pairs(growth=0.5, effect=1.0, noise=0.1, loss=0.0):
        A = np.diag([0.9, 0.8, growth, 0.5]) + np.diag([0.1, 0, 0], k=1)
        net = lqrnet.Network(A, np.diag([1, 1, effect, 1]), comm=[(0, 1), (2, 3)])
        # The timetable goes by the worst link, so that one stays as it is.
        losses = {(2, 3): loss, (3, 2): change.get("loss", 0.0)}
        options = {"link_loss": losses, "action_limit": 300, "state_limit": 1e9}
        return make(net, noise_std=[0.1, 0.1, noise, 0.1], init_std=0, **options)

    usual, changed = (
        actions_of(monkeypatch, learner, env, 800) for env in (two_pairs(), two_pairs(**change))
    )
    assert not np.allclose(usual[:, 2:], changed[:, 2:])
    np.testing.assert_allclose(usual[:, :2], changed[:, :2], rtol=1e-9)


@pytest.mark.parametrize("links", [{"link_loss": {(1, 0): 0.97}}, {"link_jitter": 20}], ids=str)
def test_behind_sensors_an_agent_waits_for_samples_that_follow_each_other(links):
    A = 0.7 * np.eye(3) + 0.1 * np.eye(3, k=1) + 0.1 * np.eye(3, k=-1)
    sensors = {"C": np.eye(3)[[0, 2]], "output_dims": [1, 0, 1]}
    env = make(lqrnet.Network(A, np.eye(3), comm=[(0, 1), (1, 2)], **sensors), **links)
    result = lqrnet.train("team-model", env, 200, resets=False)
    assert (result.steps, result.learning.blow_ups) == (200, 0)


def test_an_input_whose_price_has_not_arrived_is_not_taken_for_free():
    A = 0.7 * np.eye(6) + 0.1 * np.eye(6, k=1) + 0.1 * np.eye(6, k=-1)
    env = make(lqrnet.Network(A, np.eye(6)), link_loss=0.7)
    results = lqrnet.train_many("local-model", env, range(8), 400, resets=False)
    assert max(result.learning.gap for result in results) < 3


@pytest.mark.parametrize(
    ("options", "message"),
    [({"messages": 1}, "needs resets"), ({"episode_steps": 20}, "no episodes")],
)
def test_what_needs_episodes_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        lqrnet.train("team-model", make(), 500, resets=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "start", "price"),
    [("paper", 0, 1.15), ("dispatch", 0, 1.3), ("partners", 0, 1.3), ("distant", None, 1.3)],
)
def test_team_model_learns_cheaply(name, start, price):
    env = make(name)
    results = lqrnet.train_many(
        "team-model", env, range(10), 20_000, resets=False, initial_gain=start
    )
    assert not any(result.learning.blow_ups for result in results)
    assert np.median([result.learning.gap for result in results]) <= price
    assert max(lqrnet.evaluate(result.policy, env).gap for result in results) <= 1.03


@pytest.mark.slow
def test_its_regret_on_the_boeing_747_is_below_stabls():
    """Kargin, Lale and others (COLT 2022, table 2) give 1.34e4 for StabL."""
    env = make(BOEING, noise_std=1, init_std=0)
    results = lqrnet.train_many("team-model", env, range(200), 200, resets=False)
    assert np.mean([result.learning.regret for result in results]) < 1.34e4


@pytest.mark.slow
def test_it_learns_slow_rooms_in_physical_units():
    env = rooms()
    for result in lqrnet.train_many("team-model", env, range(3), 20_000, resets=False):
        first, last = (lqrnet.evaluate(p, env) for p in (result.history[0].policy, result.policy))
        assert last.long_run_gap < 1.15 < 3 < first.long_run_gap
        assert result.learning.gap < 2


@pytest.mark.slow
def test_it_learns_behind_sensors():
    env = make("masses", 3)
    result = lqrnet.train("team-model", env, 5000, resets=False)
    score, idle = (lqrnet.evaluate(p, env) for p in (result.policy, result.history[0].policy))
    assert score.gap < 1.06
    assert result.learning.gap < idle.long_run_gap
