import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    ONE_LINK_AT_A_TIME,
    PER_ENTRY,
    mixed_network,
    run_example,
    sensed_network,
    shuffled_network,
)
from jaxmarl.wrappers.baselines import CTRolloutManager, LogWrapper, MPELogWrapper, get_space_dim
from pettingzoo.test import parallel_api_test

import lqrnet
from lqrnet.envs.auditing import TaskAudit
from lqrnet.envs.scenarios import SCENARIOS
from lqrnet.experiments import benchmark
from lqrnet.links.channel import _OUTAGES, NOTHING
from lqrnet.links.widths import ShortFloat, shorten
from lqrnet.support import audit
from lqrnet.support.streams import branch, fill_normal, uniform
from lqrnet.wrappers.jax import make_jax_env
from lqrnet.wrappers.jax.model import Chance, shortened

jax.config.update("jax_disable_most_optimizations", True)  # here, compiling takes all the time

KEY = jax.random.key(0)
BAD_LINKS = {"link_loss": 0.3, "link_delay": 2, "message_size": 2}
UNEVEN = {"link_delay": {(0, 1): 3, (2, 1): 1}, "link_loss": {(1, 0): 0.5, (2, 1): 0.3}}
REAL_LINKS = {**UNEVEN, "link_jitter": 2, "link_burst": 2.5, "one_way": [(2, 1)]}
CASES = {
    **{name: {"scenario": name} for name in SCENARIOS},
    "sparse": {"scenario": "platoon", "n_agents": 40},
    "alone": {"scenario": lqrnet.Network(0.5, 1), **BAD_LINKS},
    "schedule": {"comm_schedule": ONE_LINK_AT_A_TIME, **BAD_LINKS},
    "dead link": {"comm_schedule": [[(0, 1), (2, 3)]]},
    "messages": {"scenario": mixed_network(), "message_size": 1, "reward": "team"},
    "shuffled": {"scenario": shuffled_network(), **PER_ENTRY},
    "all at once": {"scenario": shuffled_network(), **PER_ENTRY, **BAD_LINKS},
    "outputs": {"scenario": sensed_network()},
    "noisy states": {"scenario": shuffled_network(), "sensor_std": 0.3, "link_loss": 0.3},
    "sparse sensors": {"scenario": "masses", "n_agents": 40},
    "sensors, bad links": {"scenario": sensed_network(), "sensor_std": [0.1, 0, 9], **BAD_LINKS},
    "many noises": {"scenario": lqrnet.Network(0.5, 1, G=[[1, 2, 3]]), "noise_std": [1, 0, 2]},
    "blow-ups": {"state_limit": 1.2, "init_mean": 0.5, "link_loss": 0.5, "message_size": 1},
    "uneven": {**UNEVEN, "message_size": 1},
    "uneven loss": {"link_loss": UNEVEN["link_loss"], "link_delay": 1},
    "jitter": {"link_jitter": 4},
    "jitter, schedule": {"link_jitter": 3, "comm_schedule": ONE_LINK_AT_A_TIME, **BAD_LINKS},
    "bursts": {"link_loss": 0.4, "link_burst": 3},
    "late bursts": {**BAD_LINKS, "link_burst": 3},
    "one way": {"one_way": [(0, 1), (3, 2)]},
    "narrow": {"link_bits": 5},
    "narrow, late": {"link_bits": 50, **BAD_LINKS},
    "wide enough": {"link_bits": 64},
    "real links": {
        "scenario": shuffled_network(),
        **REAL_LINKS,
        "message_size": 2,
        "link_bits": 40,
    },
    "real links, sensors": {"scenario": sensed_network(), "sensor_std": 0.1, **REAL_LINKS},
    "alone on real links": {"scenario": lqrnet.Network(0.5, 1), "link_jitter": 2, "link_bits": 8},
}


def idle(env):
    return {agent: jnp.zeros(env.action_space(agent).shape) for agent in env.agents}


def rollouts(env, copies, steps):
    def step(state, key):
        seen, state, *outcome = env.step(key, state, idle(env))
        return state, (seen, *outcome)

    def play(keys):
        return jax.lax.scan(step, env.reset(keys[0])[1], keys[1:])[1]

    return jax.jit(jax.vmap(play))(jax.random.split(KEY, (copies, steps + 1)))


def chance_of(real, count, stream, sensor_stream):
    """Return the normals that the simulator just drew from these streams, and the links' luck."""
    simulator, normals = real.simulator, np.zeros((1, count))
    errors = np.zeros((1, real.network.n_outputs))
    fill_normal(np.array([stream], np.uint64), simulator.everyone, normals)
    fill_normal(np.array([sensor_stream], np.uint64), simulator.everyone, errors)
    chance = Chance(normals[0], None, errors[0] if real.settings.sensor_stds.any() else None)
    channel, links, fates = simulator.channel, real.settings.links, simulator.senses.exchange.fates
    if links.jitter:
        chance = chance._replace(late=np.maximum(fates[0] - links.delays, 0))
    if links.burst:
        return chance._replace(outage_draws=outage_draws(channel))
    # A packet on a link that is down is also missing here, so the schedule is tested on its own.
    down = ~links.schedule[channel.step[0] % links.period]
    return chance._replace(kept=(fates[0] != NOTHING) | down if links.losses.any() else None)


def outage_draws(channel):
    """Return the draws, and not the outages, so that JAX has to run the chain itself."""
    stream, draws = branch(np.uint64(branch(channel.key[0], channel.tick[0])), _OUTAGES), []
    for _ in channel.sender:
        stream, draw = uniform(np.uint64(stream))
        draws.append((draw + 1) / 2)
    return np.array(draws)


@pytest.mark.parametrize("name", CASES)
def test_on_the_same_noise_and_losses_it_is_the_simulator(name):
    with jax.enable_x64():
        env = make_jax_env(**CASES[name], max_cycles=8, dtype=np.float64)
        real, rng, ends = env.parallel_env(), np.random.default_rng(0), set()
        copies = real.simulator.copies
        start, advance, observe = map(jax.jit, (env._model.start, env._advance, env.get_obs))

        def assert_close(ours, theirs):
            for agent in env.agents:
                np.testing.assert_allclose(ours[agent], theirs[agent], rtol=1e-11, atol=1e-13)

        for seed in range(6):
            seen, _ = real.reset(seed=seed)
            stream = np.uint64(branch(copies.key[0], 0))
            state = start(chance_of(real, env.network.n_states, stream, branch(stream, -1)))
            assert_close(observe(state), seen)
            while real.agents:
                sizes = real.settings.layout.action_sizes
                streams = copies.stream[0], copies.sensor_stream[0]
                actions = {
                    a: rng.normal(size=n) * 0.3 * seed**2
                    for a, n in zip(env.agents, sizes, strict=True)
                }
                seen, expected, terminated, _, _ = real.step(actions)
                chance = chance_of(real, env.network.n_noises, *streams)
                state, rewards, dones, info = advance(state, actions, chance)
                np.testing.assert_allclose(state.x, real.state(), rtol=1e-11, atol=1e-13)
                assert_close(observe(state), seen)
                assert_close(rewards, expected)
                assert dones["__all__"] == (not real.agents)
                assert info["diverged"].tolist() == list(terminated.values())
            ends.add(terminated["agent_0"])
    assert name != "blow-ups" or ends == {True, False}


def test_starts_noise_and_losses_have_their_distributions_across_restarts():
    net = lqrnet.Network(np.zeros((2, 2)), np.eye(2), comm=[(0, 1)])
    env = make_jax_env(net, noise_std=0.5, init_std=2, init_mean=1, link_loss=0.3, max_cycles=2)
    seen, _, dones, _ = rollouts(env, copies=20_000, steps=4)
    assert (dones["__all__"] == np.array([False, True, False, True])).all()
    rows = np.stack([seen["agent_0"], seen["agent_1"]], axis=-1)  # copies, steps, features, agents
    normals = (rows[:, :, 0] - np.c_[[0, 1, 0, 1]]) / np.c_[[0.5, 2, 0.5, 2]]
    arrivals = ((rows[:, :, -1] == 1) - 0.7) / np.sqrt(0.21)
    draws = np.hstack([normals, arrivals]).reshape(20_000, 16)
    np.testing.assert_allclose(draws.mean(axis=0), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(draws.T), np.eye(16), atol=0.04)


def freshness_in_a_pair(copies, steps, **options):
    """Return (copies, steps, 2): on the links 1 -> 0 and 0 -> 1."""
    net = lqrnet.Network(np.zeros((2, 2)), np.eye(2), comm=[(0, 1)])
    seen = rollouts(make_jax_env(net, **options), copies, steps)[0]
    return np.stack([seen["agent_0"][..., -1], seen["agent_1"][..., -1]], axis=-1)


@pytest.mark.parametrize("burst", [None, 4])
def test_losses_follow_each_links_chain_which_every_start_draws_anew(burst):
    loss = np.array([0.2, 0.5])
    options = {"link_loss": {(1, 0): 0.2, (0, 1): 0.5}, "link_burst": burst, "max_cycles": 3}
    lost = freshness_in_a_pair(40_000, 5, **options) < 1
    np.testing.assert_allclose(lost.mean(axis=0), np.tile(loss, (5, 1)), atol=0.012)
    # A two-state chain forgets at this rate. The third observation is that of a new start.
    memory = 1 - 1 / burst / (1 - loss) if burst else 0 * loss
    expected = np.zeros((5, 2, 5, 2))
    for s, t in itertools.product(range(5), repeat=2):
        expected[s, :, t] = np.diag(memory ** abs(s - t)) * ((s < 2) == (t < 2))
    found = np.corrcoef(lost.reshape(-1, 10).T)
    np.testing.assert_allclose(found, expected.reshape(10, 10), atol=0.025)


def test_ages_under_jitter_have_their_law():
    options = {"link_delay": {(0, 1): 2}, "link_jitter": 3, "link_loss": 0.2}
    freshness = freshness_in_a_pair(40_000, 12, **options)[:, -1]
    beyond = np.arange(7)
    # News is older than delay + k if none of the k + 1 packets that could have landed has.
    expected = np.cumprod(1 - 0.8 * np.minimum((beyond + 1) / 4, 1))
    for link, delay in enumerate([0, 2]):
        older = freshness[:, link, None] < 1 / (1.5 + delay + beyond)
        np.testing.assert_allclose(older.mean(axis=0), expected, atol=0.01)
    assert abs(np.corrcoef(freshness.T)[0, 1]) < 0.02


def test_no_option_of_the_links_changes_the_plants_noise():
    plain, real = (
        rollouts(make_jax_env(max_cycles=3, **links), copies=2, steps=7)[0]["agent_1"][..., 0]
        for links in ({}, {**REAL_LINKS, "link_bits": 8})
    )
    np.testing.assert_array_equal(plain, real)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_numbers_are_rounded_exactly_as_in_the_simulator(dtype):
    rng, native = np.random.default_rng(0), np.finfo(dtype)
    with jax.enable_x64(dtype == np.float64):
        for form in map(ShortFloat.of, range(4, native.bits)):
            lowest = max(form.least_exponent - form.mantissa - 3, native.minexp)
            highest = min(np.log2(form.largest) + 2, native.maxexp - 1)
            sizes = 2 ** rng.uniform(lowest, highest, 500)
            ties = 1 + np.arange(8) * 2.0 ** -(form.mantissa + 1)
            small_ties = np.arange(8) * 2.0 ** (lowest + 2)
            values = np.r_[sizes, ties, small_ties, form.largest, np.inf, np.nan].astype(dtype)
            values = np.r_[values, -values]
            shorten(expected := values.astype(np.float64), form)
            found = jax.jit(shortened, static_argnums=1)(values, form)
            np.testing.assert_array_equal(found, expected.astype(dtype), str(form), strict=True)


def test_too_many_packets_in_flight_are_refused_at_once():
    with pytest.raises(ValueError, match="packets in flight.*link_jitter"):
        make_jax_env("ring", 2000, message_size=100, link_jitter=10_000)


def test_sensor_noise_is_fresh_at_every_step_and_start_and_leaves_the_plant_alone():
    net = lqrnet.Network(np.zeros((2, 2)), [1, 0], C=[[1, 0], [1, 1]], G=[1, 1])
    options = {"noise_std": 0.5, "init_std": 2, "max_cycles": 2}
    exact, noisy = (
        rollouts(make_jax_env(net, sensor_std=std, **options), copies=20_000, steps=4)
        for std in (0, [0.1, 3])
    )
    np.testing.assert_array_equal(noisy[1]["agent_0"], exact[1]["agent_0"])
    clean = exact[0]["agent_0"]
    errors = (noisy[0]["agent_0"] - clean) / np.array([0.1, 3])
    first_states = clean[:, :, 0] / np.array([0.5, 2, 0.5, 2])
    draws = np.hstack([errors.reshape(20_000, 8), first_states])
    np.testing.assert_allclose(np.cov(draws.T), np.eye(12), atol=0.04)


@pytest.mark.parametrize("links", [{}, {"link_delay": 1, "message_size": 1}])
def test_observations_do_not_see_past_the_sensors(links):
    net = lqrnet.Network(np.eye(4) / 2, np.eye(4, 2), C=np.eye(4)[::2], comm=[(0, 1)])
    env = make_jax_env(net, sensor_std=0.1, **links)

    def seen_after(x):
        state, history = env.reset(KEY)[1]._replace(x=x), []
        for _ in range(2):
            seen, state, *_ = env.step_env(KEY, state, idle(env))
            history += seen.values()
        return jnp.concatenate(history)

    reach = jax.jit(jax.jacfwd(seen_after))(jnp.ones(4))
    assert reach.any(axis=0).tolist() == [True, False, True, False]


def test_seeded_episodes_without_sensors_stay_as_they_are():
    env = make_jax_env(max_cycles=2, link_loss=0.3, link_delay=1, message_size=1)
    state, history = env.reset(KEY)[1], []
    for seed in (1, 2, 3):
        seen, state, *_ = env.step(jax.random.key(seed), state, idle(env))
        history.append(seen["agent_1"][:2])
    expected = [[0.28332165, 0.48679265], [0.03873109, 0], [0.2395955, 0.25879276]]
    np.testing.assert_allclose(history, expected, rtol=1e-5)
    assert state.y is None


@pytest.mark.parametrize(
    "links", [{"link_delay": 1}, {"link_delay": {(0, 1): 1, (1, 0): 2}, "link_bits": 12}]
)
def test_gradients_reach_a_speaker_when_its_message_lands(links):
    env = make_jax_env(message_size=1, **links)

    def heard(said):
        state, history = env.reset(KEY)[1], []
        for action in (jnp.array([0, said]), jnp.zeros(2), jnp.zeros(2)):
            seen, state, *_ = env.step_env(KEY, state, idle(env) | {"agent_0": action})
            history.append(seen["agent_1"][2])
        return jnp.stack(history)

    assert jax.jit(jax.jacrev(heard))(0.5).tolist() == [0, 1, 0]


def test_the_gradient_of_a_reward_is_exact():
    env = make_jax_env()
    state = env.reset(KEY)[1]
    reward = jax.grad(lambda u: env.step(KEY, state, idle(env) | {"agent_2": u})[2]["agent_2"])
    assert jax.jit(reward)(0.25) == -0.5


def test_a_large_network_stays_sparse():
    model = make_jax_env("ring", 20_000)._model
    zeros = jnp.zeros(20_000)
    step = jax.jit(model.advance).lower(
        model.start(Chance(zeros)), zeros, zeros[:, None][:, :0], Chance(zeros)
    )
    assert step.cost_analysis()["bytes accessed"] < 20_000**2 / 10


@pytest.mark.parametrize(
    ("wrapper", "links"),
    [(LogWrapper, BAD_LINKS), (MPELogWrapper, BAD_LINKS), (LogWrapper, REAL_LINKS)],
)
def test_jaxmarls_wrappers_log_its_episodes(wrapper, links):
    env = wrapper(make_jax_env(shuffled_network(), max_cycles=5, **links))
    seen, rewards, _, info = rollouts(env, copies=3, steps=10)
    assert info["returned_episode"][0, :, 0].tolist() == ([False] * 4 + [True]) * 2
    assert {leaf.shape for leaf in info.values()} == {(3, 10, 3)}  # as its baselines reshape them
    returns = rewards["agent_2"][:, 5:].sum(axis=1) * (3 if wrapper is MPELogWrapper else 1)
    np.testing.assert_allclose(info["returned_episode_returns"][:, -1, 2], returns, rtol=1e-5)
    assert env.observation_space("agent_1").contains(seen["agent_1"])
    assert env.action_space("agent_1").contains(env.action_space("agent_1").sample(KEY))


def test_a_given_state_restarts_it_and_a_broken_action_ends_the_episode():
    env = make_jax_env()
    seen, state = env.reset(KEY)
    broken = idle(env) | {"agent_1": jnp.nan}
    again, _, rewards, dones, info = env.step(KEY, state, broken, state)
    np.testing.assert_array_equal(again["agent_0"], seen["agent_0"])
    assert dones["__all__"] and info["diverged"].all()
    assert -np.inf < rewards["agent_0"] < -100 * 50**2


def test_a_jitted_policy_gets_the_score_of_the_same_one_in_numpy():
    def damp(observations):
        return {agent: -0.3 * seen[:1] for agent, seen in observations.items()}

    score = lqrnet.evaluate(jax.jit(damp), make_jax_env(link_loss=0.1).parallel_env(), 5)
    expected = lqrnet.evaluate(damp, lqrnet.make_lqr_network(link_loss=0.1), 5)
    assert (score.ratio, score.local, score.warnings) == (pytest.approx(expected.ratio), True, ())


def test_an_audit_learns_of_another_task_even_if_it_was_compiled_before():
    quiet = make_jax_env(noise_std=0)
    arguments = KEY, quiet.reset(KEY)[1], dict.fromkeys(quiet.agents, 0.0)
    quiet.step(*arguments)
    with audit.watching(watcher := TaskAudit(lqrnet.make_lqr_network().settings)):
        quiet.step(*arguments)
    assert watcher.differences == {"noise_std"}


@pytest.mark.parametrize("name", ["max_steps", "max_cycles", "noise_std", "settings", "agents"])
def test_what_is_compiled_in_cannot_be_assigned(name):
    env = make_jax_env(max_cycles=10)
    with pytest.raises(AttributeError, match=f"{name} cannot be changed.*make_jax_env"):
        setattr(env, name, 200)
    env.note_of_my_own = 1
    assert env.max_steps == env.parallel_env().max_cycles == 10


def counted(run, env):
    with audit.watching(watcher := audit.Audit(env.network.fingerprint)):
        run(env)
    assert not watcher.read_plant
    return watcher.steps


def test_an_audit_counts_the_steps_of_compiled_code():
    def cost(gain, env):
        def step(carry, key):
            seen, state = carry
            actions = {agent: -gain * row[:1] for agent, row in seen.items()}
            seen, state, rewards, *_ = env.step_env(key, state, actions)
            return (seen, state), rewards["agent_0"]

        return jax.lax.scan(step, env.reset(KEY), jax.random.split(KEY, 7))[1].sum()

    def slopes(env):  # the copies differ only in their actions
        jax.jit(jax.vmap(jax.vmap(jax.grad(lambda gain: cost(gain, env)))))(jnp.ones((2, 3)))

    env = make_jax_env()
    rollouts(env, copies=5, steps=11)  # compiled before the audit begins
    assert counted(lambda env: env.reset(KEY), env) == 0
    assert counted(lambda env: env.step(KEY, env.reset(KEY)[1], idle(env)), env) == 1
    assert counted(lambda env: rollouts(env, copies=5, steps=11), env) == 55
    assert counted(slopes, env) == 42


@pytest.mark.parametrize(("copies", "marks"), [(10, []), (11, ["overran its budget"])])
def test_the_benchmark_holds_a_jax_entrant_to_its_budget(copies, marks):
    def entrant(env, steps, seed):
        rollouts(make_jax_env(env), copies, steps=10)
        return lambda seen: {agent: -0.3 * row[:1] for agent, row in seen.items()}

    *_, row = benchmark(entrant, scenarios=["paper"], steps=100, seeds=2, episodes=10)
    assert (row["samples"], row["marks"]) == (10 * copies, marks)


def test_code_that_was_compiled_before_the_benchmark_earns_a_note():
    env = make_jax_env()
    step = jax.jit(lambda key: env.step(key, env.reset(key)[1], idle(env)))
    step(KEY)

    def entrant(given, steps, seed):
        step(KEY)
        return lambda seen: {agent: -0.3 * row[:1] for agent, row in seen.items()}

    *_, row = benchmark(entrant, scenarios=["paper"], steps=100, seeds=1, episodes=10)
    assert row["marks"] == ["steps not counted"]


@pytest.mark.parametrize(("levels", "padded"), [(None, True), (5, True), (5, False)])
def test_discrete_and_padded_actions_do_what_they_do_in_the_pettingzoo_env(levels, padded):
    quiet = {"noise_std": 0, "action_limit": 2, "message_size": 1}
    env = make_jax_env(shuffled_network(), levels=levels, padded=padded, **quiet)
    twin, (seen, state) = env.parallel_env(), env.reset(KEY)
    expected, _ = twin.reset(options={"state": np.asarray(state.x)})
    for key in jax.random.split(KEY, 4):
        keys = dict(zip(env.agents, jax.random.split(key, 3), strict=True))
        actions = {agent: env.action_space(agent).sample(keys[agent]) for agent in env.agents}
        seen, state, rewards, *_ = env.step(key, state, actions)
        expected, paid, *_ = twin.step(jax.tree.map(np.asarray, actions))
        for agent in env.agents:
            np.testing.assert_allclose(seen[agent], expected[agent], atol=1e-5)
            assert rewards[agent] == pytest.approx(paid[agent], rel=1e-4)
    assert (len({row.shape for row in seen.values()}) == 1) == padded
    parallel_api_test(twin, num_cycles=5)


def test_only_an_agents_own_choices_are_available():
    env = make_jax_env(shuffled_network(), levels=3, action_limit=1)
    available = env.get_avail_actions(env.reset(KEY)[1])
    assert [env.action_space(agent).n for agent in env.agents] == [9, 9, 9]
    assert available["agent_0"].tolist() == [1] * 9
    assert available["agent_1"].tolist() == [1] + [0] * 8  # it has no input
    with pytest.raises(ValueError, match="give levels"):
        make_jax_env().get_avail_actions(None)


@pytest.mark.parametrize("choice", [-1, 11])
def test_a_choice_outside_the_space_ends_the_episode(choice):
    env = make_jax_env(levels=11)
    state, middle = env.reset(KEY)[1], dict.fromkeys(env.agents, 5)
    assert not env.step(KEY, state, middle)[-1]["diverged"].any()
    assert env.step(KEY, state, middle | {"agent_2": choice})[-1]["diverged"].all()
    with pytest.raises(ValueError, match="agent_2 must be one whole number"):
        env.step(KEY, state, middle | {"agent_2": 0.5})


@pytest.mark.parametrize("padded", [True, False])
def test_jaxmarls_manager_for_q_learning_runs_it(padded):
    env = make_jax_env(shuffled_network(), levels=3, padded=padded, action_limit=1)
    manager = CTRolloutManager(LogWrapper(env), batch_size=4)
    seen, state = manager.batch_reset(KEY)
    actions = {agent: manager.batch_sample(KEY, agent) for agent in env.agents}
    seen, state, rewards, *_ = manager.batch_step(KEY, state, actions)
    assert {seen[agent].shape for agent in env.agents} == {(4, manager.obs_size)}
    assert manager.get_valid_actions(state.env_state)["agent_1"].shape == (4, 9)
    np.testing.assert_allclose(rewards["__all__"], sum(rewards[a] for a in env.agents), rtol=1e-6)
    assert get_space_dim(make_jax_env().action_space("agent_0")) == 1


def test_its_spaces_need_no_jaxmarl(monkeypatch):
    monkeypatch.delitem(sys.modules, "jaxmarl.environments.spaces")
    for space in (make_jax_env(levels=n).action_space("agent_0") for n in (None, 11)):
        assert type(space).__module__.startswith("lqrnet")
        assert space.contains(space.sample(KEY)) and not space.contains(space.sample(KEY) + 11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": lqrnet.Relay(lqrnet.make_lqr_network())}, "Relay would be bypassed"),
        ({"dtype": np.float64}, "jax_enable_x64"),
        ({"state_limit": 1e25}, "overflow float32"),
        ({"levels": 4}, "levels must be odd"),
        ({"padded": "yes"}, "padded must be"),
        ({"link_los": 0.1}, "did you mean 'link_loss'"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        make_jax_env(**options)


@pytest.mark.parametrize("change", [{"agent_2": jnp.zeros(2)}, {"agent_9": 0.0}])
def test_a_bad_action_names_the_agent(change):
    env = make_jax_env()
    with pytest.raises(ValueError, match=next(iter(change))):
        env.step(KEY, env.reset(KEY)[1], idle(env) | change)


def test_the_example_learns_to_talk(tmp_path):
    flags = ("--scenario", "dispatch", "--messages", 2, "--seeds", 1)
    assert run_example("jax_ippo.py", *flags, cwd=tmp_path) < 2.5
