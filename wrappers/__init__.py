"""Views that change what agents observe, and discrete actions. Adapters are in submodules."""

from lqrnet.envs.views.spec import ViewSpec
from lqrnet.wrappers.discrete import DiscreteActions
from lqrnet.wrappers.views import GlobalState, Relay, StateTracking, ZeroFill

__all__ = ["DiscreteActions", "GlobalState", "Relay", "StateTracking", "ViewSpec", "ZeroFill"]
