"""Why samples may give no fit."""

NOT_EXCITED = (
    "the samples do not excite every direction of the state. Raise init_std, episode_steps or steps"
)


class FitError(ValueError):
    """The samples so far do not give a gain. The message says why."""


def shortage(held: int, needed: int) -> FitError | None:
    if held >= needed:
        return None
    return FitError(
        f"an agent holds {held:,} complete samples and needs {needed:,}. Raise steps, or use "
        f"better links, or raise state_limit if episodes blow up at once"
    )


def require_samples(held: int, needed: int) -> None:
    if error := shortage(held, needed):
        raise error
