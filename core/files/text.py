"""Reading text as editors and spreadsheets save it."""

import bz2
import codecs
import errno
import gzip
import json
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from lqrnet.support.checks import one_of

MAX_TEXT_BYTES = 16 * 2**20

_Value = TypeVar("_Value")
_UNPACKERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open}
_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def prefixed(place: str, caught: type[Exception] = ValueError) -> Iterator[None]:
    """Put `place` before an error. Catch `Exception` around a parser: damage can raise anything."""
    try:
        yield
    except PermissionError:
        raise
    except caught as error:
        raise ValueError(f"{place}: {error}") from None


def require_file(path: Path, limit: int) -> None:
    """Refuse what is not a regular file of 1 to `limit` bytes, before reading any of it."""
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, "No such file", str(path))
    if not path.is_file():
        raise ValueError(f"{path}: this is not a file")
    size = path.stat().st_size
    if size == 0:
        raise ValueError(f"{path}: the file is empty")
    require_size(size, limit, f"{path}: on disk")


def require_size(size: int, limit: int, state: str) -> None:
    if size > limit:
        raise ValueError(f"{state}, it is too large: the limit for its kind is {limit >> 20:,} MiB")


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Return the text with plain newlines and spaces, and without a byte-order mark."""
    require_file(path, limit)
    opener = _UNPACKERS.get(path.suffix.lower(), open)
    with opener(path, "rb") as file, prefixed(f"{path}: cannot be unpacked", Exception):
        raw = bytearray()  # in pieces, since one read would reserve the whole limit
        while len(raw) <= limit and (piece := file.read(2**20)):
            raw += piece
    require_size(len(raw), limit, f"{path}: unpacked")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{path}: this is not valid {encoding}: {error.reason}") from None
        # Numbers and keys are ASCII, so a wrong code page can touch only titles and names.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path}: this is a binary or compressed file, not text")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")


class Document:
    """A TOML or JSON file (by its ending), which can tell on which line a key stands."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = read_text(path)
        try:
            if path.suffix.lower() == ".json":
                content = json.loads(self.text, object_pairs_hook=_refuse_repeats)
            else:
                content = tomllib.loads(self.text)
        except json.JSONDecodeError as error:
            raise ValueError(f"{path}, line {error.lineno}: {error.msg}") from None
        except RecursionError:
            raise ValueError(f"{path}: the lists are nested too deeply") from None
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        if not isinstance(content, dict):
            raise ValueError(f"{path}: expected keys with values, found a {type(content).__name__}")
        self.content: dict[str, Any] = content

    def where(self, key: str) -> str:
        """Return the file's name, and the line of `key` if it can be found."""
        pattern = rf"""^[^#\n]*?(?<!\w){re.escape(key)}["']?[ \t]*[=:\]]"""
        found = re.search(pattern, self.text, re.MULTILINE | re.IGNORECASE)
        if not found:
            return str(self.path)
        line = self.text.count("\n", 0, found.end()) + 1
        return f"{self.path}, line {line}"

    def table(self, entries: Mapping[str, _Value], known: Iterable[str]) -> dict[str, _Value]:
        """Return a table of this file under the `known` spellings of its keys."""
        return match_keys(entries, known, self.where)


def _refuse_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    table: dict[str, object] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} appears twice")
        table[key] = value
    return table


def match_keys(
    entries: Mapping[str, _Value], known: Iterable[str], where: Callable[[str], str]
) -> dict[str, _Value]:
    """Match keys in any letter case. `where(key)` places an unknown or repeated one."""
    spellings = {name.lower(): name for name in known}
    matched: dict[str, _Value] = {}
    for key, value in entries.items():
        with prefixed(where(key)):
            name = one_of("key", spellings.get(key.strip().lower(), key), spellings.values())
        if name in matched:
            raise ValueError(f"{where(key)}: the key {name!r} appears twice")
        matched[name] = value
    return matched


def require_version(where: object, found: object, newest: int) -> None:
    """Refuse a format version that this release does not know."""
    if not (type(found) is int or type(found) is float) or found % 1 or found < 1:
        raise ValueError(f"{where}: version must be a whole number from 1, got {found!r:.40}")
    if found > newest:
        raise ValueError(
            f"{where}: the format version is {found:g}, but this release of lqrnet reads versions "
            f"up to {newest}. Upgrade lqrnet if a newer one wrote the file"
        )
