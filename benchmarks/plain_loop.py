"""Two yardsticks for ST-Q on the paper's network, each without resets or checks."""

import numba
import numpy as np

ALPHA, N, DECAY = 0.01, 1000, 0.9999


def plain_numpy(A: np.ndarray, W: np.ndarray, K: np.ndarray, steps: int) -> np.ndarray:
    """ST-Q as one would first write it: NumPy, with a Python loop over agents."""
    rng, count, K = np.random.default_rng(0), len(A), K.copy()
    seen, upper = W > 0, np.triu_indices(count + 1)
    x = np.full(count, 0.01)
    Z, theta = seen * x, np.zeros((count, len(upper[0])))
    for t in range(steps):
        u = np.zeros(count)
        for i in range(count):
            u[i] = -K[i] @ Z[i] + rng.uniform(-1, 1) * DECAY ** (t % N + 1)
        next_x = A @ x + u
        heard = np.where(seen, next_x, Z)
        next_Z = np.where(seen, next_x, W @ heard)
        for i in range(count):
            now, then = np.append(Z[i], u[i]), np.append(next_Z[i], -K[i] @ next_Z[i])
            phi = (np.outer(now, now) - np.outer(then, then))[upper]
            theta[i] -= ALPHA * phi * (theta[i] @ phi - x[i] ** 2 - u[i] ** 2)
        x, Z = next_x, next_Z
        if (t + 1) % N == 0:
            for i in range(count):
                H = np.zeros((count + 1, count + 1))
                H[upper] = theta[i]
                K[i] = H[:-1, -1] / (2 * H[-1, -1])
    return K


@numba.njit
def fused(
    A: np.ndarray, W: np.ndarray, K: np.ndarray, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """The same in one compiled loop, which can run nothing else."""
    count, K = len(A), K.copy()
    x, next_x, u = np.full(count, 0.01), np.zeros(count), np.zeros(count)
    Z, next_Z = (W > 0) * x, np.zeros((count, count))
    theta = np.zeros((count, (count + 1) * (count + 2) // 2))
    now, then, phi = np.zeros(count + 1), np.zeros(count + 1), np.zeros(theta.shape[1])
    for t in range(steps):
        amplitude = DECAY ** float(t % N + 1)
        for i in range(count):
            u[i] = rng.uniform(-1, 1) * amplitude
            next_x[i] = 0.0
            for j in range(count):
                u[i] -= K[i, j] * Z[i, j]
                next_x[i] += A[i, j] * x[j]
            next_x[i] += u[i]
        for i in range(count):
            then[count] = 0.0
            for j in range(count):
                mixed = 0.0
                for k in range(count):
                    mixed += W[i, k] * (next_x[j] if W[k, j] > 0 else Z[k, j])
                next_Z[i, j] = then[j] = next_x[j] if W[i, j] > 0 else mixed
                now[j] = Z[i, j]
                then[count] -= K[i, j] * then[j]
            now[count] = u[i]
            error, feature = -(x[i] ** 2) - u[i] ** 2, 0
            for a in range(count + 1):
                for b in range(a + 1):
                    phi[feature] = now[a] * now[b] - then[a] * then[b]
                    error += theta[i, feature] * phi[feature]
                    feature += 1
            for feature in range(len(phi)):
                theta[i, feature] -= ALPHA * error * phi[feature]
        x, next_x, Z, next_Z = next_x, x, next_Z, Z
        if (t + 1) % N == 0:
            for i in range(count):
                for j in range(count):
                    K[i, j] = theta[i, j - count - 1] / (2 * theta[i, -1])
    return K
