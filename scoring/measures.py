"""A policy's figures, as tables show them."""

import numpy as np

from lqrnet.envs import LQRNetworkEnv
from lqrnet.envs.controllers import Policy
from lqrnet.envs.settings import Settings
from lqrnet.exact.sparse_optimum import reference_gain
from lqrnet.network import Network
from lqrnet.scoring.intervals import NO_INTERVAL
from lqrnet.scoring.references import gain_error
from lqrnet.scoring.score import Score, remarks_on_floor
from lqrnet.scoring.user_code.policies import gain_of
from lqrnet.support.arrays import Floats, Matrix, dense


def distance(gain: Matrix | None, reference: Floats | None) -> float | None:
    if gain is None or reference is None:
        return None
    return float(np.linalg.norm(dense(gain) - reference))


def why_unscored(env: LQRNetworkEnv) -> str | None:
    """Return why policies cannot be scored on `env`, or None if they can."""
    settings = env.settings
    if not (settings.noise_stds.any() or settings.init_stds.any() or settings.init_mean.any()):
        return "without noise or a start away from zero, there is no cost to score"
    try:
        reference_gain(env.network)
    except ValueError as error:
        return str(error)
    return None


def figures_of(score: Score, policy: Policy, network: Network) -> dict[str, object]:
    # K* acts on states, so a gain on other readings cannot be held against it.
    shape = (network.n_inputs, network.n_states)
    gain = gain_of(policy, shape=shape) if network.reads_states else None
    low, high = (None, None) if score.interval == NO_INTERVAL else score.interval
    return {
        "gain_error": None if gain is None else gain_error(gain, network),
        "cost_ratio": score.ratio,
        "cost_ratio_low": low,
        "cost_ratio_high": high,
        "floor": score.floor,
        "gap": score.gap,
        "local": score.local,
        "long_run_gap": score.long_run_gap,
        "stable": score.stable,
        "below_floor": score.below_floor,
        "episodes_diverged": score.diverged,
        "policy_traffic": score.traffic,
        "policy_bits": score.bits,
        "warnings": list(score.warnings),
    }


def floor_remark(settings: Settings, floor: float | None) -> str | None:
    """Say so if the floor for one hop a step matters, and may be out of reach."""
    return next(remarks_on_floor(settings, floor, hops=1), None)
