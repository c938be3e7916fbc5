"""A result's controller as one state-space system for each agent, in a file for other programs.

`sketch` is the notation in which `neighbours` and `relayed` write an agent's step down. `team`
gathers the agents, and `files` has the format. `closed_loop` gives the poles and margins.
"""

from lqrnet.learners.exporting.files import export

__all__ = ["export"]
