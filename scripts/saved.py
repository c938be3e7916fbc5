"""Opening the saved result that a command is given."""

from pathlib import Path

from lqrnet.learners import Agent, Result, load_result
from lqrnet.learners.specs import LEARNERS
from lqrnet.learners.user_code.sources import Source


def saved_result(file: Path, agent: str | None = None) -> Result:
    """Other commands take a learner in this place, so that mistake gets its own message."""
    name = str(file)
    if file.suffix == ".py" or (not file.exists() and (name in LEARNERS or ".py:" in name)):
        raise ValueError(
            f"{name} names a learner, but this command takes a saved result, as from `lqrnet "
            f"train {name} --out run.npz`. A function cannot be saved: score it with "
            f"`lqrnet train`, or see an episode with lqrnet.record in Python"
        )
    return load_result(file, agent=None if agent is None else _agent_class(agent))


def _agent_class(label: str) -> type[Agent]:
    found = Source.read(label).load() if ":" in label else None
    if not (isinstance(found, type) and issubclass(found, Agent)):
        raise ValueError(f"--agent names a subclass of lqrnet.Agent as FILE.py:NAME, got {label}")
    return found
