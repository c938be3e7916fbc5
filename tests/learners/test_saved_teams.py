"""Saving and loading the results of users' own agents."""

import enum
import io
import json
import pickle
import random
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from dataclasses import dataclass
from types import SimpleNamespace
from typing import ClassVar, NamedTuple

import numpy as np
import pytest
from helpers import ROOT, run, run_json
from scipy import sparse

import lqrnet
from lqrnet import evaluate, load_result, make_lqr_network, train
from lqrnet.learners.user_code.sources import Source

DATA = ROOT / "tests" / "data"
DAMPER = f"{DATA / 'saved_agent.py'}:Damper"


class Mode(enum.Enum):
    CALM = 1


class Pair(NamedTuple):
    left: object
    right: object


@dataclass(frozen=True, slots=True)
class Slotted:
    value: object


class Rows(list):
    pass


class Holder(lqrnet.Agent):
    def __init__(self, held=None):
        self.held = held

    def act(self):
        return 0.0


def reloaded(agent, tmp_path, **options):
    saved = train(agent, make_lqr_network(), 3, **options)
    saved.save(tmp_path / "run.npz")
    return saved, load_result(tmp_path / "run.npz", agent=agent)


@pytest.mark.parametrize(
    "held",
    [
        [None, True, 2**80, -0.0, float("inf"), "é", b"\0", 1j, slice(1, None), range(3)],
        [np.float32(0.1), np.float64(0.1), np.int8(3), np.True_, np.dtype("f4"), np.float32],
        [np.arange(6.0).reshape(2, 3).T, np.zeros((0, 2)), np.array(1), np.array(["a"])],
        {(1, 2): {3}, "a": frozenset([1]), 4: deque([1, 2], maxlen=2)},
        [OrderedDict(a=1), Counter("aab"), defaultdict(list, a=[1])],
        [Pair(1, [2]), Slotted(np.ones(2)), Mode.CALM, SimpleNamespace(a=1)],
        [random.Random(1), lqrnet.Packet([1], 2)],
    ],
)
def test_what_an_agent_holds_comes_back_as_it_was(held, tmp_path):
    saved, loaded = reloaded(Holder, tmp_path, held=held)

    def spelled(result):
        pickler = pickle.Pickler(file := io.BytesIO())
        pickler.fast = True  # so that it does not matter which equal texts are one object
        pickler.dump(result.policy.agents[1].held)
        return file.getvalue()

    assert spelled(loaded) == spelled(saved)


def test_generators_sparse_matrices_aliases_and_cycles_come_back(tmp_path):
    array, generator = np.ones(2), np.random.Generator(np.random.Philox(5))
    held = deque([array, array, generator, sparse.eye_array(3, format="csr")])
    held += [held, np.random.RandomState(1)]
    _, loaded = reloaded(Holder, tmp_path, held=held)
    back = loaded.policy.agents[0].held
    assert back[0] is back[1] and back[4] is back and (back[3] != held[3]).nnz == 0
    assert back[5].normal() == held[5].normal()
    assert back[2].random() == generator.random()
    assert back[2].spawn(1)[0].random() == generator.spawn(1)[0].random()


@pytest.mark.parametrize(
    ("held", "named"),
    [
        ({"f": [np.tanh]}, r"`self.held\['f'\]\[0\]` is the function tanh"),
        (Slotted(lambda: 0), "`self.held.value` is the function <lambda>"),
        (np.array([None]), "`self.held` is an array of dtype object"),
        (Rows([1]), "`self.held` is a Rows"),
        (defaultdict(lambda: 0), "`self.held.default_factory`"),
    ],
)
def test_what_cannot_be_stored_is_named_and_an_earlier_file_is_kept(held, named, tmp_path):
    (tmp_path / "run.npz").write_text("earlier")
    with pytest.raises(ValueError, match=named):
        reloaded(Holder, tmp_path, held=held)
    assert (tmp_path / "run.npz").read_text() == "earlier"


def test_an_agent_can_leave_out_and_remake_what_cannot_be_stored(tmp_path):
    class Remaking(Holder):
        def __getstate__(self):
            return vars(self) | {"held": None}

        def __setstate__(self, state):
            vars(self).update(state, held=np.tanh)

    assert reloaded(Remaking, tmp_path, held=np.tanh)[1].policy.agents[0].held is np.tanh


def test_what_agents_learn_in_their_class_is_not_silently_lost(tmp_path):
    class Sharing(lqrnet.Agent):
        table: ClassVar = [0.0]

        def act(self):
            self.table[0] += 0.001
            return self.table[0]

    with pytest.warns(UserWarning, match="share"):
        result = train(Sharing, make_lqr_network(), 30)
    with pytest.raises(ValueError, match=r"cannot save .* `table`"):
        result.save(tmp_path / "run.npz")


@pytest.mark.parametrize(
    ("label", "scenario"),
    [
        (DAMPER, "paper"),
        pytest.param("st_q.py:STQAgent", "paper", marks=pytest.mark.slow),
        pytest.param("partial_sums.py:PartialSums", "dispatch", marks=pytest.mark.slow),
    ],
    ids=["damper", "st-q", "sums"],
)
def test_a_loaded_team_scores_exactly_as_the_saved_one(label, scenario, tmp_path):
    agent = Source.read(label, ROOT / "examples" / "agents").load()
    saved = train(agent, make_lqr_network(scenario, link_loss=0.1), 1200)
    saved.save(tmp_path / "run.npz")
    loaded = load_result(tmp_path / "run.npz", agent=agent)
    assert (repr(loaded), len(loaded.history)) == (repr(saved), len(saved.history))
    for k in (0, -1):
        scores = [evaluate(r.history[k].policy, r.make_env(), 2) for r in (saved, loaded)]
        assert scores[0] == scores[1]


def test_the_stored_sample_opens_with_and_without_its_class(tmp_path):
    modules, path = set(sys.modules), DATA / "result-v4-team.npz"
    facts = load_result(path)
    assert not any("saved_agent" in name for name in sys.modules.keys() - modules)
    assert (facts.learner, facts.steps, facts.learning.resets) == ("Damper", 120, 1)
    for use in (
        lambda: evaluate(facts.policy, facts.make_env()),
        lambda: facts.save(tmp_path / "a"),
    ):
        with pytest.raises(ValueError, match="agent=Damper"):
            use()
    result = load_result(path, agent=Source.read(DAMPER).load())
    assert evaluate(result.policy, result.make_env(), 2).cost == pytest.approx(7.716748)


def test_a_wrong_agent_is_refused():
    with pytest.raises(ValueError, match="of class Damper, not Holder"):
        load_result(DATA / "result-v4-team.npz", agent=Holder)
    with pytest.raises(ValueError, match="not a Team's result"):
        load_result(DATA / "result-v2-st-q.npz", agent=Holder)
    with pytest.raises(ValueError, match="must be a subclass"):
        load_result(DATA / "result-v4-team.npz", agent="mine.py:Mine")


@pytest.mark.parametrize(
    ("held", "message"),
    [
        (["object", "Source", {}], "need a class 'Source'"),  # of a library, though imported here
        (["array", "O", [1], [0], 0], "damaged"),
        (["array", "<f8", [10**12], [0], 0], "damaged"),
        (["same", 99], "damaged"),
        (["call", "print"], "damaged"),
    ],
)
def test_an_edited_file_gets_only_the_users_classes_and_plain_data(held, message, tmp_path):
    reloaded(Holder, tmp_path)
    arrays = dict(np.load(tmp_path / "run.npz"))
    teams = json.loads(arrays["agents"].tobytes())
    teams[0][0][2]["held"] = held
    arrays["agents"] = np.frombuffer(json.dumps(teams).encode(), np.uint8)
    np.savez(tmp_path / "run.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        load_result(tmp_path / "run.npz", agent=Holder)


def test_the_commands_save_score_and_watch_a_team(tmp_path):
    few = ("--episodes", 2)
    trained = run_json("train", DAMPER, "--steps", 50, *few, "--out", "run.npz", cwd=tmp_path)
    scored = run_json("evaluate", "run.npz", *few, "--agent", DAMPER, cwd=tmp_path)
    assert scored["ratio"] == trained["cost_ratio"]
    assert run_json("watch", "run.npz", "--agent", DAMPER, cwd=tmp_path)["cost"] > 0
    for command in ("evaluate", "watch"):
        assert "--agent FILE.py:Damper" in run(command, "run.npz", cwd=tmp_path).stderr
    assert run_json("inspect", "run.npz", cwd=tmp_path)["result"]["learner"] == "Damper"


def test_arrays_that_a_copy_would_part_are_warned_of():
    class Aliased(lqrnet.Agent):
        def start(self, task):
            self.buffer = np.zeros(2)
            self.newest = self.buffer[:1]

        def observe(self, state, first):
            self.newest[:] = state

        def act(self):
            return -0.3 * self.buffer[:1]

    with pytest.warns(UserWarning, match="Aliased holds arrays that are views of each other"):
        lqrnet.train(Aliased, lqrnet.make_lqr_network("paper"), steps=20)
