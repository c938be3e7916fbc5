"""Where a command's files go: into a folder, or beside a figure that the user has named."""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

from lqrnet.support.checks import one_of

FIGURE_FORMATS = ("png", "pdf", "svg")
_FILE_ENDINGS = (*FIGURE_FORMATS, "gif", "jpg", "jpeg", "eps", "csv", "json", "npz", "toml", "mat")


def ending(path: Path) -> str | None:
    """Return the ending of what is meant as a file. A folder that exists is never one."""
    suffix = path.suffix[1:].lower()
    return suffix if suffix in _FILE_ENDINGS and not path.is_dir() else None


def prepare_folder(folder: Path, otherwise: str = "") -> None:
    """Find out before the work, not after it, that its results could not be written."""
    if ending(folder):
        raise ValueError(f"{folder} looks like a file, but --out names a folder{otherwise}")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, but --out names a folder{otherwise}")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


@dataclass(frozen=True)
class Destination:
    folder: Path
    stem: str
    format: str
    named: bool

    @classmethod
    def prepare(
        cls, out: str | os.PathLike[str], stem: str, format: str | None, also: tuple[str, ...] = ()
    ) -> "Destination":
        path, formats = Path(out), (*FIGURE_FORMATS, *also)
        chosen = one_of("format", (format or "png").lower(), formats)
        if (suffix := ending(path)) not in formats:
            prepare_folder(path, f", or a figure: {', '.join(f'.{name}' for name in formats)}")
            return cls(path, stem, chosen, named=False)
        if format and chosen != suffix:
            raise ValueError(f"--format is {format}, but --out names a .{suffix} file")
        prepare_folder(path.parent)
        return cls(path.parent, path.stem, path.suffix[1:], named=True)

    def file(self, tail: str) -> Path:
        return self.folder / (self.stem + tail)

    def figure(self, part: str = "") -> Path:
        return self.file(f"{'-' if part else ''}{part}.{self.format}")
