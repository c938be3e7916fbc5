"""Each agent's feedback and quadratic Q-function, as arrays over (runs, agents)."""

import numpy as np

from lqrnet.envs.controllers import LinearPolicy
from lqrnet.envs.views.spec import ViewSpec
from lqrnet.learners.fits.moments import solve_each
from lqrnet.learners.fits.quadratic import feature_count, to_matrix
from lqrnet.learners.protocol import Task
from lqrnet.support.arrays import Bools, Floats, Ints, Matrix, dense
from lqrnet.support.compiled import Bound, kernel
from lqrnet.support.streams import learner_streams, uniform

_BLOWN_UP = 1e100


class QFunctions:
    """Q_i(z_i, u_i) = [z_i; u_i]' H_i [z_i; u_i] = θ_i · y([z_i; u_i]), under the gains K_i.

    Agents with fewer inputs are padded with zeros. Methods return buffers that they reuse.
    """

    def __init__(self, task: Task, view: ViewSpec, first_gain: Matrix) -> None:
        self._task, self._view, self._n = task, view, task.states.total
        n, m, each = self._n, task.inputs.widest, (task.runs, task.agents)
        self.gains = np.zeros((*each, m, n))
        self.gains[:, task.inputs.owner, task.inputs.place] = dense(first_gain)
        self.theta: Floats = np.zeros((*each, feature_count(n + m)))
        #: The runs whose samples count.
        self.learning: Bools = np.ones(task.runs, bool)

        self._z, self._next_z = np.zeros((2, *each, n))
        self._reached: Floats | None = None
        self._draws, self._eta = np.zeros((2, *each, m))
        self._y, self._phi = np.zeros((2, *self.theta.shape))
        self._u, sizes = np.zeros(task.action_shape), task.inputs.sizes.copy()
        limits = task.inputs.pad(task.action_limits)
        self._draw = Bound(_draw, learner_streams(task.seeds), sizes, self._draws)
        self._feedback = Bound(_feedback, self.gains, sizes, limits, self._z, self._eta, self._u)
        self._features = Bound(
            _bellman_features,
            *(self.gains, sizes, self.learning, self._z, self._u, self._next_z),
            *(self._y, self._phi),
        )

    def draws(self) -> Floats:
        """Return a uniform draw from [-1, 1) for each input."""
        self._draw()
        return self._draws

    def feedback(self, observations: Floats, eta: Floats) -> Floats:
        """Return u_i = -K_i z_i + η_i, clipped here so that the learner knows what was applied."""
        if observations is not self._reached:  # else `features` has left them in z
            self._z[...] = observations[..., : self._n]
        self._eta[...] = eta
        self._feedback()
        return self._u

    def features(self, next_observations: Floats) -> tuple[Floats, Floats]:
        """Return y = y([z; u]) of the last feedback, and φ = y - y([z⁺; -K z⁺])."""
        self._next_z[...], self._reached = next_observations[..., : self._n], next_observations
        self._features()
        return self._y, self._phi

    def greedy(self, runs: Ints) -> list[Floats | None]:
        """Return each run's K_i = H22⁻¹ H21, or None if some H has blown up or is singular."""
        n, m, sizes = self._n, self._task.inputs.widest, self._task.inputs.sizes[:, None]
        with np.errstate(all="ignore"):
            H = to_matrix(np.where(sizes > 0, self.theta[runs], 0))
            H22 = H[..., n:, n:] + (np.arange(m) >= sizes)[..., None] * np.eye(m)
            gains = solve_each(H22, H[..., n:, :n])
        largest = np.maximum(*(np.abs(array).max(axis=(1, 2, 3)) for array in (H, gains)))
        return [K if size < _BLOWN_UP else None for K, size in zip(gains, largest, strict=True)]

    def policy(self, run: int) -> LinearPolicy:
        task = self._task
        gain = self.gains[run, task.inputs.owner, task.inputs.place]
        return LinearPolicy(gain, task.states, task.inputs, self._view, task.message_size)


@kernel
def _draw(streams: Ints, input_sizes: Ints, draws: Floats) -> None:
    for run in range(len(streams)):
        stream = streams[run]
        for i in range(len(input_sizes)):
            for row in range(input_sizes[i]):
                stream, draws[run, i, row] = uniform(stream)
        streams[run] = stream


@kernel
def _feedback(
    gains: Floats, input_sizes: Ints, limits: Floats, z: Floats, eta: Floats, u: Floats
) -> None:
    """u = clip(η - K z)."""
    runs, agents, _, n = gains.shape
    for run in range(runs):
        for i in range(agents):
            for row in range(input_sizes[i]):
                action = eta[run, i, row]
                for k in range(n):
                    action -= gains[run, i, row, k] * z[run, i, k]
                u[run, i, row] = min(max(action, -limits[i, row]), limits[i, row])


@kernel
def _bellman_features(
    gains: Floats,
    input_sizes: Ints,
    learning: Bools,
    z: Floats,
    u: Floats,
    next_z: Floats,
    y: Floats,
    phi: Floats,
) -> None:
    """y = y([z; u]) and φ = y - y([z⁺; -K z⁺]), or zeros in a run that is not learning.

    It leaves z⁺ in z.
    """
    runs, agents, widest, n = gains.shape
    now, then = np.empty(n + widest), np.empty(n + widest)
    for run in range(runs):
        if not learning[run]:
            y[run] = phi[run] = 0.0
            z[run] = next_z[run]
            continue
        for i in range(agents):
            for k in range(n):
                now[k], then[k] = z[run, i, k], next_z[run, i, k]
                z[run, i, k] = then[k]
            for row in range(input_sizes[i]):
                next_action = 0.0
                for k in range(n):
                    next_action -= gains[run, i, row, k] * then[k]
                now[n + row], then[n + row] = u[run, i, row], next_action
            feature = np.uint64(0)
            for a in range(n + input_sizes[i]):
                for b in range(a + 1):
                    y[run, i, feature] = now[a] * now[b]
                    phi[run, i, feature] = now[a] * now[b] - then[a] * then[b]
                    feature += np.uint64(1)
