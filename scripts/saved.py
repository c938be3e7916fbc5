"""Opening the saved result that a command is given."""

from pathlib import Path

from lqrnet.learners import Result, load_result
from lqrnet.learners.specs import LEARNERS


def saved_result(file: Path) -> Result:
    """Other commands take a learner in this place, so that mistake gets its own message."""
    name = str(file)
    if file.suffix == ".py" or (not file.exists() and (name in LEARNERS or ".py:" in name)):
        raise ValueError(
            f"{name} names a learner, but this command takes a saved result, as from `lqrnet "
            f"train {name} --out run.npz`. A Team or a function cannot be saved: score it with "
            f"`lqrnet train`, or see an episode with lqrnet.record in Python"
        )
    return load_result(file)
