"""The class of the agents in result-v4-team.npz."""

from collections import deque
from dataclasses import dataclass

import numpy as np

import lqrnet


@dataclass
class Mean:
    total: float = 0.0
    count: int = 0


class Damper(lqrnet.Agent):
    def start(self, task):
        self.gain, self.costs, self.recent = np.array([0.2]), Mean(), deque(maxlen=3)

    def observe(self, state, first):
        self.recent.append(state)

    def act(self):
        return -self.gain * self.recent[-1] + 0.01 * self.task.rng.normal()

    def learn(self, reward, ended):
        self.costs.total, self.costs.count = self.costs.total - reward, self.costs.count + 1
        self.gain += 0.001 * self.costs.total / self.costs.count
