"""The networks that a learner on patches refuses."""

import numpy as np

from lqrnet.learners.protocol import Task, TooLarge
from lqrnet.links.patches import members_within, paths_within_patches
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
            within = f"{distance} link" + "s" * (distance > 1)
            raise TooLarge(
                f"{learner} is limited to {MAX_PATCH_SIZE} states and inputs in a patch, and "
                f"agent_{sizes.argmax()} has {sizes.max():,} within {within}",
                option,
            )
    links = task.links
    if links.usable.is_two_way:
        if (links.usable.within(radius) < reach).nnz:
            cause = (
                "link_loss is 1 on"
                if links.schedule.any(axis=0).all()
                else "comm_schedule never brings up"
            )
            raise ValueError(f"{learner} cannot learn: {cause} some links within a patch")
        return reach
    paths = paths_within_patches(links.graph, links.delivers, radius)
    for agent, member in np.argwhere(np.isinf(paths))[:1]:
        source = members_within(links.graph, radius)[agent, member]
        remedy = "" if links.unheard() else f". Raise {option}, or use team-model"
        raise ValueError(
            f"{learner} cannot learn: over these one-way links, the records of agent_{source} do "
            f"not get round to agent_{agent}, which has it in its patch{remedy}"
        )
    return reach


def require_memory(learner: str, option: str, floats: int) -> None:
    if 8 * floats > MAX_BYTES_PER_RUN:
        raise TooLarge(
            f"{learner} would need {8 * floats / 2**30:,.0f} GiB here, and its limit is "
            f"{MAX_BYTES_PER_RUN // 2**30} GiB",
            option,
        )
