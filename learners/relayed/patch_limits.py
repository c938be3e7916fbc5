"""The networks that a learner on patches refuses."""

from lqrnet.learners.protocol import Task, TooLarge
from lqrnet.support.arrays import Sparse

MAX_PATCH_SIZE = 64
MAX_BYTES_PER_RUN = 8 * 2**30


def checked_reach(learner: str, task: Task, option: str, radius: int) -> Sparse:
    """Return who is in whose patch, unless a patch is too large or its records cannot arrive."""
    # Outward, so that a hub is refused before it costs much.
    for distance in range(1, min(radius, MAX_PATCH_SIZE) + 1):
        reach = task.links.graph.within(distance)
        sizes = reach @ (task.states.sizes + task.inputs.sizes)
        if sizes.max() > MAX_PATCH_SIZE:
            links = f"{distance} link" + "s" * (distance > 1)
            raise TooLarge(
                f"{learner} is limited to {MAX_PATCH_SIZE} states and inputs in a patch, and "
                f"agent_{sizes.argmax()} has {sizes.max():,} within {links}",
                option,
            )
    if (task.links.usable.within(radius) < reach).nnz:
        raise ValueError(
            f"{learner} cannot learn: comm_schedule never brings up some links within a patch"
        )
    return reach


def require_memory(learner: str, option: str, floats: int) -> None:
    if 8 * floats > MAX_BYTES_PER_RUN:
        raise TooLarge(
            f"{learner} would need {8 * floats / 2**30:,.0f} GiB here, and its limit is "
            f"{MAX_BYTES_PER_RUN // 2**30} GiB",
            option,
        )
