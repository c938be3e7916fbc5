"""Make heaters.csv: half an hour of two heaters that warm each other, each with a thermometer."""

import sys

import numpy as np

import lqrnet

STEP, ROWS, ROOM = 3.0, 600, 21.0  # seconds, rows, °C

# The states are the temperatures of the two heaters and then of their thermometers, above the room.
LOSS, EXCHANGE, LAG = 1 / 160, 1 / 500, 1 / 20
A = [
    [-LOSS - EXCHANGE, EXCHANGE, 0, 0],
    [EXCHANGE, -LOSS - EXCHANGE, 0, 0],
    [LAG, 0, -LAG, 0],
    [0, LAG, 0, -LAG],
]
B = [[0.004, 0], [0, 0.003], [0, 0], [0, 0]]
plant = lqrnet.Network.from_continuous(A, B, STEP, state_owners=[0, 1, 0, 1], C=np.eye(4)[2:])
env = lqrnet.make_lqr_network(
    plant, max_cycles=ROWS, init_std=0, noise_std=[0.03, 0.03, 0, 0], sensor_std=0.05
)

# Each heater jumps to a new power at its own times.
random = np.random.default_rng(0)
levels = random.integers(0, 11, (2, ROWS)) * 10.0
power = np.column_stack([np.repeat(levels[0], 25)[:ROWS], np.repeat(levels[1], 35)[:ROWS]])

observations, _ = env.reset(seed=0)
rows = []
for step, powers in enumerate(power):
    temperatures = [ROOM + observations[agent][0] for agent in env.possible_agents]
    rows.append([step * STEP, *powers, *temperatures])
    observations, *_ = env.step(dict(zip(env.possible_agents, powers, strict=True)))

name = sys.argv[1] if len(sys.argv) > 1 else "heaters.csv"
np.savetxt(name, rows, "%g,%g,%g,%.2f,%.2f", header="time,P1,P2,T1,T2", comments="")
