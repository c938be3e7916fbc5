"""The outcome of a training run."""

import os
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Unpack, cast

from lqrnet.envs import LQRNetworkEnv, make_lqr_network
from lqrnet.envs.agents.agent import Agent
from lqrnet.envs.controllers import Controller, Policy
from lqrnet.envs.scenarios import Scenario
from lqrnet.envs.settings import EnvOptions
from lqrnet.learners.protocol import Status
from lqrnet.learners.result_files import read_run, write_run
from lqrnet.network import Network
from lqrnet.scoring.learning import Learning
from lqrnet.scoring.user_code.policies import gain_of
from lqrnet.support import audit
from lqrnet.support.arrays import Matrix


class Checkpoint(NamedTuple):
    """A policy, with the plant steps and the floats of traffic that it took."""

    step: int
    traffic: int | None
    policy: Policy

    @property
    def gain(self) -> Matrix | None:
        return gain_of(self.policy)


@dataclass(frozen=True, eq=False)
class Result:
    """One run. A file of format 1 leaves the attributes from `stable` on at None.

    Attributes:
        status: "converged", "budget" or "diverged".
        message: Why it ended, and after a failure what to change.
        steps: Plant steps used.
        traffic: Floats sent over all links. None for a function, which drives the env itself.
        history: Every policy that the learner reported, oldest first.
        stable: Whether the last policy stabilises the plant behind its own view, on the env's
            links and without limits. None where that cannot be told.
        network: What it was trained on.
        env_options: The other arguments of `make_lqr_network`.
        learner_options: The learner's, with its defaults.
        release: Of lqrnet.
        initial_gain: The scenario's published start, which the env offered to the learner.
        learning: What the run cost while it learned. None where that is not known.
        resets: False if it was trained with `resets=False`.
    """

    learner: str
    seed: int
    status: Status
    message: str
    steps: int
    traffic: int | None
    history: list[Checkpoint] = field(repr=False)
    stable: bool | None = None
    network: Network | None = field(default=None, repr=False)
    env_options: dict[str, Any] | None = field(default=None, repr=False)
    learner_options: dict[str, Any] | None = field(default=None, repr=False)
    release: str | None = field(default=None, repr=False)
    #: For tables: the message tells only of an ordinary end. Files do not keep this.
    routine: bool = field(default=False, repr=False)
    initial_gain: Matrix | None = field(default=None, repr=False)
    learning: Learning | None = field(default=None, repr=False)
    resets: bool = field(default=True, repr=False)

    @property
    def policy(self) -> Controller:
        """The last policy. From a learner of your own, it is whatever that reported, or None."""
        return cast(Controller, self.history[-1].policy if self.history else None)

    @property
    def gain(self) -> Matrix | None:
        """The last policy's K for u = -K y, which is always finite; None if it is not linear.

        K is inputs × outputs. Without sensors, the outputs y are the states. A design for a C
        other than I has no such K.

        Behind a relay, K is only a part of the controller: the policy also predicts what is still
        in transit, and `team-model` acts by a law on past states instead. K alone may then not even
        stabilise the plant, so act with `policy`.
        """
        return gain_of(self.policy)

    def make_env(
        self, *, render_mode: str | None = None, **changes: Unpack[EnvOptions]
    ) -> LQRNetworkEnv:
        """Return the env that it was trained on, with any options changed."""
        if self.network is None:
            raise ValueError("this result does not record its env, so name a scenario for it")
        options: dict[str, Any] = {**(self.env_options or {}), **changes}
        scenario = Scenario(self.network, initial_gain=self.initial_gain)
        return make_lqr_network(scenario, render_mode=render_mode, **options)

    @audit.unwatched()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run, its env and its whole history to `path`, which is a .npz archive."""
        write_run(path, {each.name: getattr(self, each.name) for each in fields(self)})

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the last policy as a state-space system per agent, to .mat, .json or .npz."""
        from lqrnet.learners.exporting import export  # which builds on this module

        export(self, path)


def load_result(path: str | os.PathLike[str], *, agent: type[Agent] | None = None) -> Result:
    """Read a file that `Result.save` wrote. No code that the file names is imported or run.

    Args:
        agent: The class of a Team's agents. Without it, such a result has all its facts, but its
            policies cannot act.
    """
    if not (agent is None or (isinstance(agent, type) and issubclass(agent, Agent))):
        raise ValueError(f"agent must be a subclass of lqrnet.Agent, got {agent!r:.60}")
    run = read_run(path, agent)
    history = [Checkpoint(*entry) for entry in run.pop("history")]
    return Result(**run, history=history)
