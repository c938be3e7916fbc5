"""What a user's editor sees."""

import re
import subprocess
import sys

import pytest
from helpers import ROOT

PROGRAM = """
import lqrnet
from lqrnet.envs import lqr_network_v0
from lqrnet.wrappers.jax import make_jax_env

env = lqrnet.make_lqr_network("paper", link_delay=1, noise_std=[0.1] * 4)
result = lqrnet.train(lqrnet.DQP, env, step_size=0.02)
lqrnet.evaluate(result.policy, result.policy.wrap(result.make_env(link_loss=0.1)))
lqrnet.evaluate(lambda seen: {agent: -row[:1] for agent, row in seen.items()}, env)
lqrnet.make_batch_env("ring", 8, n_agents=5, dtype="float64")
reveal_type(result.policy)  # Controller
reveal_type(result.gain)  # ndarray
reveal_type(env.network.A)  # ndarray
lqrnet.make_lqr_network(link_dely=1)  # link_dely
lqrnet.make_batch_env(link_dely=1)  # link_dely
lqrnet.make_single_agent_env(link_dely=1)  # link_dely
make_jax_env(link_dely=1)  # link_dely
lqr_network_v0.env(link_dely=1)  # link_dely
result.make_env(link_dely=1)  # link_dely
"""


@pytest.mark.slow
def test_results_have_types_and_a_misspelt_option_is_flagged(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    said = dict(re.findall(r"program\.py:(\d+): (?:error:|note: Revealed) (.*)", output))
    lines = enumerate(PROGRAM.splitlines(), 1)
    expected = {str(number): line.split("  # ")[1] for number, line in lines if "  # " in line}
    assert said.keys() == expected.keys(), output
    for number, word in expected.items():
        assert word in said[number]
