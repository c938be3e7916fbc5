"""An exported file, run by the example, acts and costs as the policy does."""

import ast
import dataclasses
import json
import runpy
import subprocess
import sys
import warnings

import control
import numpy as np
import pytest
from helpers import (
    ONE_LINK_AT_A_TIME,
    ROOT,
    chain,
    quick_or_slow,
    sensed_network,
    shuffled_network,
)
from scipy.io import loadmat
from scipy.linalg import solve_discrete_lyapunov

import lqrnet
from lqrnet import make_lqr_network
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners import LinearPolicy
from lqrnet.learners.exporting import export
from lqrnet.learners.result import Checkpoint
from lqrnet.support.arrays import dense

EXAMPLE, DATA = ROOT / "examples" / "run_controller.py", ROOT / "tests" / "data"
example = runpy.run_path(str(EXAMPLE))
Team, load = example["Team"], example["load"]

VIEWS = {
    "global": ViewSpec("global"),
    "zero-fill": ViewSpec("zero-fill"),
    "cost-consensus": ViewSpec("cost-consensus"),
    "tracking": ViewSpec("tracking"),
    "tracking-3": ViewSpec("tracking", 3),
}
LEARNERS = {
    "relay-q": {"hops": 1},
    "certainty-equivalence": {"hops": 2},
    "team-model": {"hops": 1},
    "local-model": {"radius": 1},
    "neighborhood-q": {},
}
DESIGNS = {"design": {}, "messages": {"messages": 2}}
KINDS = [*VIEWS, *LEARNERS, *DESIGNS]
RING = lqrnet.Network(
    **make_lqr_network("paper").network.parts() | {"comm": [*chain(4), (3, 0)]} | {"weights": None}
)
ENVS = {
    "prompt": {},
    "delayed": {"link_delay": 2},
    "uneven": {"link_delay": {(0, 1): 3, (2, 1): 1, (2, 3): 2}},
    "one-way": {"scenario": RING, "one_way": [(0, 1), (1, 2)], "link_delay": {(3, 0): 2}},
    "noisy": {"sensor_std": 0.1, "link_delay": 1},
    "unlike": {"scenario": shuffled_network(), "message_size": 1, "link_delay": 1},
    "sensed": {"scenario": sensed_network(), "sensor_std": 0.1},
}
#: These learners need news to get round within each patch.
REFUSED = {"local-model on one-way", "neighborhood-q on one-way"}
CASES = [case for kind in KINDS for env in ENVS if (case := f"{kind} on {env}") not in REFUSED]
QUICK = [f"{kind} on uneven" for kind in KINDS if kind != "messages"] + [
    *("tracking-3 on prompt", "tracking on sensed", "design on sensed", "relay-q on unlike"),
    "messages on prompt",
]


def result_of(kind, **options):
    """Part of a gain is drawn, so that every entry of it matters."""
    env = make_lqr_network(**options, dtype=np.float64)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        if kind in DESIGNS:
            return lqrnet.design(env, **DESIGNS[kind])
        if kind in LEARNERS:
            steps = 5000 if env.settings.has_sensors else 1000  # enough for a fit
            return lqrnet.train(kind, env, steps=steps, **LEARNERS[kind])
        result, net = lqrnet.train("dqg", env, steps=10), env.network
    gain = 0.02 * np.random.default_rng(0).normal(size=(net.n_inputs, net.n_outputs))
    gain += lqrnet.optimal_gain(net) / 2 if net.reads_states else 0
    policy = LinearPolicy(gain, net.outputs, net.inputs, VIEWS[kind], env.settings.message_size)
    return dataclasses.replace(result, history=[Checkpoint(0, 0, policy)], stable=None)


def replayed(team, readings):
    return np.array([team.step(row) for row in readings[:-1]])


def drop_packets(team, is_lost):
    def behind_links(number, run_round):
        def receive(signal, age):
            return None if is_lost(number, signal, age) else team.receive(signal, age)

        return lambda turn, _: run_round(turn, receive)

    for number, agent in enumerate(team.agents):
        agent.run_round = behind_links(number, agent.run_round)


def cost_in_python_control(file, env):
    """Join the plant, the agents and a delay for each of their inputs by their signals' names."""
    net, settings = env.network, env.settings
    A, B, C, G, Q, R = map(dense, (net.A, net.B, net.C, net.G, net.Q, net.R))
    (n, m), p, q = B.shape, len(C), G.shape[1]
    x, u, y, w = (
        [f"{c}{k}" for k in range(size)] for c, size in zip("xuyw", (n, m, p, q + p), strict=True)
    )
    passing = np.zeros((n + p, q + p + m))
    passing[n:, q : q + p] = np.diag(settings.sensor_stds)
    pushes = np.hstack([G * settings.noise_stds, np.zeros((n, p)), B])
    parts = [
        control.ss(A, pushes, np.vstack([np.eye(n), C]), passing, 1, inputs=w + u, outputs=x + y)
    ]
    delays = {}
    for agent in map(example["Agent"], file["agents"]):
        spec = agent.spec
        if spec["output_names"]:
            names = {"inputs": spec["input_names"], "outputs": spec["output_names"]}
            if not spec["input_names"]:  # python-control has no systems without inputs
                agent.B, agent.D = (np.zeros((len(part), 1)) for part in (agent.B, agent.D))
                names["inputs"] = ["w0"]
            parts.append(control.ss(agent.A, agent.B, agent.C, agent.D, 1, **names))
            needs = zip(spec["input_signals"], spec["input_ages"], strict=True)
            delays.update(zip(spec["input_names"], needs, strict=True))
    for name, (signal, age) in delays.items():
        if name != signal:
            line = control.tf([1], [1] + [0] * age, 1)
            parts.append(control.ss(line, inputs=signal.removesuffix("_applied"), outputs=name))
    loop = control.interconnect(parts, inputs=w, outputs=x + u, check_unused=False)
    covariance = loop.C @ solve_discrete_lyapunov(loop.A, loop.B @ loop.B.T) @ loop.C.T
    covariance += loop.D @ loop.D.T
    return np.vdot(Q, covariance[:n, :n]) + np.vdot(R, covariance[n:, n:])


@pytest.mark.parametrize("case", quick_or_slow(CASES, QUICK))
def test_the_example_gives_the_recorded_inputs(case, tmp_path):
    kind, env = case.split(" on ")
    result = result_of(kind, **ENVS[env])
    free = lqrnet.record(result.policy, result.make_env())
    limit = float(np.abs(free.inputs).max() / 4)
    assert limit > 0
    tight = dataclasses.replace(result, env_options=result.env_options | {"action_limit": limit})
    clipped = lqrnet.record(result.policy, tight.make_env())
    assert np.abs(clipped.inputs).max() == limit
    for source, played, name in [(result, free, "c.json"), (tight, clipped, "c.npz")]:
        export(source, tmp_path / name)
        team = Team(tmp_path / name)
        assert team.file["exact"]
        np.testing.assert_allclose(replayed(team, played.readings), played.inputs, 0, 1e-9)
        for agent in team.agents:
            assert not np.triu(agent.F).any()
            assert len(set(agent.spec["input_names"])) == len(agent.v)


COSTED = [f"{kind} on {env}" for kind in KINDS for env in ("prompt", "noisy", "unlike")]


@pytest.mark.parametrize("case", quick_or_slow(COSTED, ["tracking on prompt", "design on noisy"]))
def test_python_control_gives_the_scored_cost(case, tmp_path):
    kind, name = case.split(" on ")
    result = result_of(kind, **ENVS[name])
    export(result, tmp_path / "c.json")
    env = result.make_env()
    s, gap = env.settings, lqrnet.evaluate(result.policy, env, 2).long_run_gap
    noises = {"noise_std": s.noise_std, "sensor_std": s.sensor_std}
    floor = lqrnet.cost_floor(env.network, result.policy.view.hops, s.links.delay, **noises)
    cost = cost_in_python_control(load(tmp_path / "c.json"), env)
    assert cost == pytest.approx(gap * floor, rel=1e-6)


@pytest.mark.parametrize(
    "kind", quick_or_slow(["zero-fill", "tracking-3", "messages"], ["tracking-3"])
)
def test_the_rules_for_missing_packets_are_the_policys_own(kind, tmp_path):
    result = result_of(kind, link_loss=0.4, link_delay=1)
    with pytest.warns(UserWarning, match="On links with loss"):
        export(result, tmp_path / "c.json")
    team, played = Team(tmp_path / "c.json"), lqrnet.record(result.policy, result.make_env())
    assert not team.file["exact"] and played.lost.any()
    link_of = {tuple(ends): k for k, ends in enumerate(played.links.tolist())}
    steps = []

    sources = {signal: k for k, agent in enumerate(team.agents) for signal in agent.spec["sends"]}

    def is_lost(number, signal, age):
        link, sent = link_of.get((sources.get(signal), number)), len(steps) - age
        turn = 1 + int(signal.partition("estimate")[2][0]) if "estimate" in signal else 0
        return link is not None and sent >= 0 and played.lost[sent, turn, link]

    drop_packets(team, is_lost)
    for row in played.readings[:-1]:
        steps.append(team.step(row))
    np.testing.assert_allclose(steps, played.inputs, 0, 1e-9)


@pytest.mark.parametrize("kind", quick_or_slow(["relay-q", "team-model", "design"], ["design"]))
def test_a_missing_record_is_estimated_as_the_policy_would(kind, tmp_path):
    result = result_of(kind, link_delay=1, max_cycles=12)
    export(result, tmp_path / "c.json")
    policy, team = result.policy, Team(tmp_path / "c.json")
    played = lqrnet.record(policy, result.make_env())
    seen = played.observations[:-1].copy()
    rows, lost = seen[-1].reshape(4, -1, 12), set()  # [y, u, arrived] of four agents, by age
    for number, agent in enumerate(team.file["agents"]):
        keys = ("input_signals", "input_sources", "input_ages", "if_missing")
        for signal, source, age, rule in zip(*map(agent.get, keys), strict=True):
            if signal.startswith("y") and rule == "estimate":
                rows[number, age, source::4] = 0
                lost |= {(number, signal), (number, f"u{source}_applied")}
    act = policy.actor(None)
    expected = [act(step[None]) for step in seen][-1].ravel()
    assert np.abs(expected - played.inputs[-1]).max() > 1e-4

    replayed(team, played.readings[:-1])
    drop_packets(team, lambda number, signal, age: (number, signal) in lost)
    np.testing.assert_allclose(team.step(played.readings[-2]), expected, 0, 1e-9)


VARYING = {
    "loss": {"link_loss": 0.3},
    "jitter": {"link_jitter": 1},
    "schedule": {"comm_schedule": ONE_LINK_AT_A_TIME},
}
LONGEST_WAIT = {"loss": 0, "jitter": 1, "schedule": 2}
VARIED = [
    f"{kind} with {name}" for kind in ("team-model", "local-model", "design") for name in VARYING
]


@pytest.mark.parametrize("case", quick_or_slow(VARIED, ["design with jitter"]))
def test_a_relay_on_varying_links_is_exported_with_a_note(case, tmp_path):
    kind, links = case.split(" with ")
    result = result_of(kind, **VARYING[links])
    with pytest.warns(UserWarning, match="not exactly the policy"):
        export(result, tmp_path / "c.json")
    file = load(tmp_path / "c.json")
    assert not file["exact"] and "not exactly the policy" in file["notes"][0]
    steady = make_lqr_network(link_delay=LONGEST_WAIT[links], dtype=np.float64)
    played, team = lqrnet.record(result.policy, steady), Team(tmp_path / "c.json")
    np.testing.assert_allclose(replayed(team, played.readings), played.inputs, 0, 1e-9)


def test_rounding_and_instability_are_noted(tmp_path):
    result = dataclasses.replace(result_of("zero-fill", link_bits=8), stable=False)
    with pytest.warns(UserWarning) as caught:
        export(result, tmp_path / "c.npz")
    file = load(tmp_path / "c.npz")
    assert file["notes"] == [str(each.message) for each in caught] and not file["exact"]
    assert "8 bits" in file["notes"][0] and "does not stabilise" in file["notes"][1]


def heaters():
    """The controller of the samples in tests/data."""
    net = lqrnet.Network(
        [[0.9, 0.05], [0.05, 0.9]],
        0.1 * np.eye(2),
        dt=3,
        operating_inputs=[30, 40],
        operating_outputs=[315, 320],
        state_names=["T1 in K", "T2 in °K"],
        action_names=["Q1", "Q2"],
    )
    return lqrnet.design(make_lqr_network(net, link_delay=1, action_limit=0.3, dtype=np.float64))


@pytest.mark.parametrize("readings", [[315.0], [np.inf, 320.0]])
def test_the_example_refuses_readings_that_it_cannot_use(readings, tmp_path):
    export(heaters(), tmp_path / "c.json")
    with pytest.raises(ValueError, match="give 2 readings, each finite or NaN"):
        Team(tmp_path / "c.json").step(readings)


def read_mat(path):
    """Return what `load` returns for the other formats."""
    lists = ("notes", "agents", "readings", "actions", "sends", "if_missing")

    def plain(key, value):
        if key in "ABCDEF":
            return value.tolist()
        items = [each.item() if isinstance(each, np.ndarray) else each for each in value.flat]
        is_list = key in lists or "_" in key
        return items if is_list else items[0]

    file = {key: value for key, value in loadmat(path).items() if not key.startswith("__")}
    agents = file.pop("agents").ravel()
    own = [{key: plain(key, agent[key]) for key in agents.dtype.names} for agent in agents]
    return {key: plain(key, value) for key, value in file.items()} | {"agents": own}


@pytest.mark.parametrize("make", [heaters, lambda: result_of("zero-fill", **ENVS["sensed"])])
def test_all_formats_hold_the_same_and_matlab_gets_what_ss_needs(make, tmp_path):
    result = make()
    for name in ("c.json", "c.npz", "c.mat"):
        export(result, tmp_path / name)
    file, packed = load(tmp_path / "c.json"), load(tmp_path / "c.npz")
    assert file == {key: packed[key] for key in file} == read_mat(tmp_path / "c.mat")
    for agent in loadmat(tmp_path / "c.mat")["agents"].ravel():
        n, p, m = len(agent["A"]), len(agent["input_names"]), len(agent["output_names"])
        assert [agent[key].shape for key in "ABCD"] == [(n, n), (n, p), (m, n), (m, p)]
        assert agent["input_names"].dtype == agent["output_names"].dtype == object  # cell arrays
        assert agent["input_ages"].dtype == agent["D"].dtype == float
    assert file["dt"] == (result.network.dt or -1)


@pytest.mark.parametrize("suffix", [".json", ".npz"])
def test_the_samples_of_version_1_run_in_the_plants_units(suffix, tmp_path):
    result, sample = heaters(), DATA / f"controller-v1{suffix}"
    played = lqrnet.record(result.policy, result.make_env())
    np.savetxt(tmp_path / "y.csv", played.readings[:-1] + np.array([315, 320]), delimiter=",")
    run = [sys.executable, "-I", EXAMPLE, sample, tmp_path / "y.csv"]
    lines = subprocess.run(run, capture_output=True, text=True, check=True).stdout.splitlines()
    np.testing.assert_allclose(
        np.loadtxt(lines, delimiter=","), played.inputs + np.array([30, 40]), 0, 1e-6
    )


def test_the_format_has_the_keys_of_its_samples(tmp_path):
    export(heaters(), tmp_path / "c.json")
    new, old = load(tmp_path / "c.json"), json.loads((DATA / "controller-v1.json").read_bytes())
    assert old == read_mat(DATA / "controller-v1.mat")
    assert (list(new), list(new["agents"][0])) == (list(old), list(old["agents"][0]))
    page = (ROOT / "docs" / "export.md").read_text(encoding="utf-8")
    assert [key for key in (*new, *new["agents"][0]) if f"`{key}`" not in page] == []


def test_the_example_imports_only_numpy():
    nodes = list(ast.walk(ast.parse(EXAMPLE.read_bytes())))
    names = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    names |= {node.module.partition(".")[0] for node in nodes if isinstance(node, ast.ImportFrom)}
    assert names - sys.stdlib_module_names == {"numpy"}


def test_what_cannot_be_exported_is_refused_with_the_cause(tmp_path):
    class Idle(lqrnet.Agent):
        def act(self):
            return np.zeros(1)

    class Bent(LinearPolicy):
        def act(self, observations):
            return np.tanh(super().act(observations))

    result = result_of("global")

    def holding(policy):
        return dataclasses.replace(result, history=[Checkpoint(0, 0, policy)])

    mixing = LinearPolicy(np.eye(4), [1] * 4, [1] * 4, ViewSpec("tracking", 10_000))
    for bad, name, cause in [
        (result, "c.toml", "must end in .mat, .json or .npz"),
        (lqrnet.train(Idle, make_lqr_network(), steps=5), "c.mat", "runs code of its own"),
        (holding(lambda observations: {}), "c.mat", "runs code of its own"),
        (holding(Bent(np.eye(4), [1] * 4, [1] * 4)), "c.mat", "runs code of its own"),
        (holding(mixing), "c.mat", "fewer mixing rounds"),
        (dataclasses.replace(result, history=[]), "c.mat", "no policy"),
        (lqrnet.load_result(DATA / "result-v1-st-q.npz"), "c.mat", "format 1"),
    ]:
        with pytest.raises(ValueError, match=cause):
            export(bad, tmp_path / name)
    assert not list(tmp_path.iterdir())
