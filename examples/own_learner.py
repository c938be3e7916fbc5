"""Plug a learner of your own into lqrnet's rollout loop.

Each agent probes, fits its next state to what it sees and does, and looks one step ahead.
"""

import numpy as np

import lqrnet
from lqrnet.learners import LinearPolicy, Task, Transition, Update
from lqrnet.wrappers import ViewSpec


class Greedy:
    """For agents with one state and one input. Arrays have the leading axes (runs, agents)."""

    view = ViewSpec("zero-fill")
    default_steps = 2000
    episode_steps = 10

    def start(self, task: Task) -> None:
        self.task = task
        self.generators = [np.random.default_rng(seed) for seed in task.seeds]
        self.inputs, self.targets = [], []

    def act(self, observations: np.ndarray) -> np.ndarray:
        return np.array([rng.uniform(-1, 1, self.task.action_shape[1:]) for rng in self.generators])

    def observe(self, transition: Transition) -> list[Update]:
        self.inputs.append(np.concatenate([transition.observations, transition.actions], axis=-1))
        self.targets.append(np.diagonal(transition.next_observations, axis1=1, axis2=2))
        if transition.step < self.task.steps:
            return []
        fits = np.linalg.pinv(np.stack(self.inputs, 2)) @ np.stack(self.targets, 2)[..., None]
        a, b = fits[..., :-1, 0], fits[..., -1:, 0]
        gains = a * b / (1 + b**2)  # minimises x⁺² + u² for x⁺ = a·z + b u
        return [
            Update(run, LinearPolicy(gain, self.task.states, self.task.inputs, self.view))
            for run, gain in enumerate(gains)
        ]


if __name__ == "__main__":
    env = lqrnet.make_lqr_network("paper")
    result = lqrnet.train(Greedy(), env, seed=0)
    print(f"cost over the optimum: {lqrnet.evaluate(result.policy, env).ratio:.3f}")
