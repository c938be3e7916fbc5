"""What each learner learns, scores and sends under a seed must not change by accident.

After a change that is meant, `python tests/test_pins.py` writes the pins anew.
"""

import json

import numpy as np
import pytest
from helpers import ONE_LINK_AT_A_TIME, ROOT, shuffled_network, slow
from scipy import sparse

import lqrnet

PINS = ROOT / "tests" / "data" / "pins.json"
LINKS = {
    "perfect": {},
    "delayed": {"link_delay": 2},
    "lossy": {"link_loss": 0.3},
    "all-at-once": {"link_delay": 1, "link_loss": 0.1, "comm_schedule": ONE_LINK_AT_A_TIME},
    "unlike-agents": {"scenario": shuffled_network(), "message_size": 1, "link_loss": 0.1},
}
LEARNERS = {
    "st-q": ("st-q", 2000, {"mixing_rounds": 2, "estimator": "rls"}),
    "dqg": ("dqg", 2000, {"estimator": "lstd"}),
    "dqp": ("dqp", 2000, {}),
    "safeguarded": ("st-q", 15_000, {"safeguard": True, "initial_gain": 0.0}),
    "relay-q": ("relay-q", 500, {}),
    "certainty-equivalence": ("certainty-equivalence", 500, {"initial_gain": 0.1}),
    "team-model": ("team-model", 300, {"hops": 1}),
    "neighborhood-q": ("neighborhood-q", 500, {}),
    "local-model": ("local-model", 500, {}),
    "zeroth-order": ("zeroth-order", 1000, {}),
    "Team": (f"{ROOT}/examples/agents/st_q.py:STQAgent", 400, {"evaluation_steps": 300}),
}
QUICK = ("perfect", "delayed", "lossy")
CASES = [
    f"{learner} on {links}"
    for learner in LEARNERS
    for links in LINKS
    if (learner, links) != ("Team", "unlike-agents")  # the example needs one input per agent
]


def measure(case):
    label, _, links = case.partition(" on ")
    learner, steps, options = LEARNERS[label]
    env = lqrnet.make_lqr_network(max_cycles=25, init_std=0.3, **LINKS[links])
    result = lqrnet.train(learner, env, steps, seed=1, **options)
    gain = np.vstack([a.K for a in result.policy.agents]) if label == "Team" else result.gain
    score, episode = lqrnet.evaluate(result.policy, env, 4), lqrnet.record(result.policy, env)
    return {
        "exact": {
            "end": [result.status, result.message, result.stable, result.steps, result.traffic],
            "history": [[point.step, point.traffic] for point in result.history],
            "score": [score.traffic, score.bits, score.local, list(score.warnings)],
            "lost": episode.lost.sum(axis=0).tolist(),
        },
        "close": {
            "gain": (gain.toarray() if sparse.issparse(gain) else gain).ravel().tolist(),
            "score": [score.cost, score.ratio, score.floor or 0, episode.costs.sum()],
        },
    }


@pytest.mark.parametrize("case", [c if c.endswith(QUICK) else slow(c) for c in CASES])
def test_gains_scores_and_traffic_are_as_pinned(case):
    found, pinned = measure(case), json.loads(PINS.read_text(encoding="utf-8"))[case]
    assert found["exact"] == pinned["exact"]
    for name, values in pinned["close"].items():  # other builds of BLAS round otherwise
        np.testing.assert_allclose(found["close"][name], values, 1e-5, 1e-7, err_msg=name)


if __name__ == "__main__":
    lines = (f"{json.dumps(case)}: {json.dumps(measure(case))}" for case in CASES)
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
