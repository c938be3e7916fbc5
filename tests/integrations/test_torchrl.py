import numpy as np
import pytest
from helpers import mixed_network
from torchrl.envs import PettingZooWrapper
from torchrl.envs.utils import check_env_specs

import lqrnet
from lqrnet.wrappers.torchrl import TorchRLBatchEnv, group_map

ENVS = {
    "paper": lqrnet.make_lqr_network,
    "mixed": lambda: lqrnet.make_lqr_network(mixed_network(), message_size=1, action_limit=1),
    "tracking": lambda: lqrnet.StateTracking(lqrnet.make_lqr_network(link_loss=0.2)),
}


@pytest.mark.parametrize("name", ENVS)
def test_pettingzoo_wrapper(name):
    env = ENVS[name]()
    env.max_cycles = 7
    wrapped = PettingZooWrapper(env, group_map=group_map(env), return_state=True, seed=0)
    check_env_specs(wrapped)
    assert wrapped.rollout(20)["next", "truncated"].ravel().tolist() == [False] * 6 + [True]


@pytest.mark.parametrize("name", ENVS)
def test_batch_env_specs(name):
    check_env_specs(TorchRLBatchEnv(lqrnet.make_batch_env(ENVS[name](), 3)))


def test_copies_restart_alone_and_transitions_are_true():
    batch = lqrnet.make_batch_env("paper", 8, noise_std=0, state_limit=6, max_cycles=10)
    steps = TorchRLBatchEnv(batch, seed=0).rollout(40, break_when_any_done=False)
    x, u, next_x = steps["state"], steps["agents", "action"][..., 0], steps["next", "state"]
    expected = np.clip(x.numpy() @ batch.network.A.T + u.numpy(), -6, 6)
    np.testing.assert_allclose(next_x, expected, atol=1e-5)
    done = steps["next", "done"][:, :-1, 0]
    assert (done.any(dim=0) & ~done.all(dim=0)).any()
    assert ((x[:, 1:] == next_x[:, :-1]).all(dim=-1) == ~done).all()
