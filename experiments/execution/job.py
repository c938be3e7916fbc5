"""What a worker needs of a run."""

from typing import Any, Protocol, TypeVar

from lqrnet.learners.user_code.sources import Source

Record = dict[str, Any]


class Runnable(Protocol):
    """A run that can be pickled. It carries the user's code, so a worker needs no files."""

    @property
    def source(self) -> Source | None: ...

    @property
    def release(self) -> str:
        """The version of lqrnet that asks for it."""

    def run(self) -> Record: ...


AnyJob = TypeVar("AnyJob", bound=Runnable)
