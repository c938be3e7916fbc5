"""Learn frequency control on the 39-bus New England grid. Needs the `power` extra."""

import numpy as np
from pypower.api import case39

import lqrnet

grid = lqrnet.power_grid(case39(), inertia=0.2, damping=0.1)
env = lqrnet.make_lqr_network(grid, noise_std=0.002)
result = lqrnet.train("relay-q", env, steps=10_000, seed=0)

# Knock one generator's frequency off by 1 rad/s, and see what is left of it after 2 s.
kick = np.zeros(env.network.n_states)
kick[1] = 1.0
wrapped = result.policy.wrap(env)
policies = {"no control": lambda seen: dict.fromkeys(seen, 0.0), "learned": result.policy}
for name, policy in policies.items():
    observations, _ = wrapped.reset(seed=0, options={"state": kick})
    for _ in range(40):
        observations, *_ = wrapped.step(policy(observations))
    print(f"{name}: largest frequency error {np.abs(wrapped.state()[1::2]).max():.3f} rad/s")

print(f"cost over the optimum: {lqrnet.evaluate(result.policy, env).ratio:.3f}")
