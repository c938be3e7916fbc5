"""The user's modules that runs import, beyond the files that their jobs carry.

Reading a learner's file cannot tell what it will find through `sys.path` or `importlib`. So a
record lists what was in fact imported, and holds only as long as those files stay the same.
"""

import hashlib
import sys
import sysconfig
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from lqrnet.experiments.execution.job import Record
from lqrnet.learners.user_code.sources import Source

_IMPORTED_AT = time.time()
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
#: Gives the hash of a file, or None if this machine does not have it.
Hasher = Callable[[Path], str | None]


def file_hash(path: Path) -> str | None:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()[:32]
    except OSError:
        return None


def were_edited(hashes: Mapping[str, str], folder: Path, hasher: Hasher = file_hash) -> bool:
    return any(hasher(folder / name) not in (known, None) for name, known in hashes.items())


class Imports:
    """What one process has imported. Of the installed packages, only a learner's own counts.

    Args:
        loads_early: Whether the users' code was loaded before the runs that use it began.
    """

    def __init__(self, *, loads_early: bool = False) -> None:
        self._loads_early = loads_early
        self._hashes: dict[Path, str] = {}
        # These are in a job's key, so an edit of one learner's file leaves others' runs alone.
        self._carried: set[Path] = set()

    def are_stale(self) -> bool:
        return were_edited(self.hashes(Path()), Path())

    def hashes(self, folder: Path) -> dict[str, str]:
        """Paths within `folder` are relative to it, as it may be copied or moved."""
        return {
            str(path.relative_to(folder) if path.is_relative_to(folder) else path): known
            for path, known in self._hashes.items()
        }

    def noted(self, run: Callable[[], Record], source: Source | None) -> Record:
        """Do a run, and list in its record what has been imported."""
        if source is None:
            return run()
        with self._noting(source):
            record = run()
        return record | {"imports": self.hashes(source.folder)}

    @contextmanager
    def _noting(self, source: Source) -> Iterator[None]:
        self._carried.update(source.folder / name for name in source.files)
        start = _IMPORTED_AT if self._loads_early else time.time()
        try:
            yield
        finally:
            for path in set(_users_files(source)) - self._carried - self._hashes.keys():
                if found := file_hash(path):
                    # What was saved since then may not be what was imported.
                    is_sure = not start < path.stat().st_mtime <= time.time()
                    self._hashes[path] = found if is_sure else "unknown"


def _users_files(source: Source) -> Iterator[Path]:
    own_package = source.label.partition(":")[0].partition(".")[0] if source.installed else None
    for name, module in list(sys.modules.items()):
        package = name.partition(".")[0]
        # Looking into a subclass may set off a lazy import.
        file = vars(module).get("__file__") if type(module) is ModuleType else None
        if file and package != "lqrnet" and (package == own_package or not _is_installed(file)):
            yield Path(file)


def _is_installed(file: str) -> bool:
    return file.startswith(_STANDARD_LIBRARY) or "site-packages" in file or "dist-packages" in file
