"""Finding the code that `file.py:Name` or `module:Name` names. Loading it runs the user's code."""

import ast
import atexit
import contextlib
import hashlib
import importlib
import importlib.util
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

from lqrnet.learners.user_code.user_modules import Folder
from lqrnet.support.checks import described

_lock = threading.RLock()  # a user's file may load another
_folder = cache(Folder)


@dataclass(frozen=True)
class Source:
    """A name in a user's file, with that file and those that it imports from its folder.

    It can be sent to a machine that has none of them. An installed module travels by name only.
    """

    label: str
    folder: Path
    files: dict[str, bytes]  # by path within the folder, the named one first
    installed: bool = False

    @classmethod
    def read(cls, label: str, folder: Path = Path()) -> "Source":
        where = label.rpartition(":")[0]
        try:
            if where.endswith(".py") or (folder / f"{where}.py").is_file():
                path = folder / f"{where.removesuffix('.py')}.py"
                return cls(label, path.parent.resolve(), _with_imports(path.parent, [path]))
            if paths := list(_files_of(folder, where)):
                return cls(label, folder.resolve(), _with_imports(folder, paths))
            spec = importlib.util.find_spec(where)
            if spec is None:
                raise ModuleNotFoundError(f"No module named {where!r}")
            origin = Path(spec.origin or "")
            content = origin.read_bytes() if origin.is_file() else b""
            return cls(label, folder.resolve(), {where: content}, installed=True)
        except Exception as error:  # finding a submodule runs its package's code
            raise _refusal(label, error) from None

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr(sorted(self.files.items())).encode()).hexdigest()[:32]

    def load(self) -> object:
        where, _, name = self.label.rpartition(":")
        try:
            # stdout is for the results.
            with _lock, self.in_use(), contextlib.redirect_stdout(sys.stderr):
                if self.installed:
                    return getattr(importlib.import_module(where), name)
                main = Path(next(iter(self.files)))
                return getattr(self._modules.load(main), name)
        except Exception as error:  # the user's code may raise anything
            raise _refusal(self.label, error) from None

    def in_use(self) -> contextlib.AbstractContextManager[None]:
        """Let the code find its folder by other ways than `import`, such as unpickling."""
        return self._modules.last_on_path()

    @cached_property
    def _modules(self) -> Folder:
        return _folder(self.folder if self.installed else self._on_disk(), self.digest)

    def _on_disk(self) -> Path:
        """Return the user's folder if it has these very files, and otherwise write them out."""
        with contextlib.suppress(OSError):
            if all((self.folder / name).read_bytes() == text for name, text in self.files.items()):
                return self.folder
        folder = Path(tempfile.mkdtemp(prefix="lqrnet-sources-")).resolve()
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        for name, text in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(text)
        return folder

    def __reduce__(self) -> tuple[object, ...]:
        # Another machine must look at its own disk.
        return Source, (self.label, self.folder, self.files, self.installed)


def _files_of(folder: Path, module: str) -> Iterator[Path]:
    """Yield the module's own file if it lies in `folder`, and then all of a package around it."""
    parts = module.split(".")
    if parts[0] == "lqrnet":  # a checkout of it may lie beside the user's files
        return
    path = folder.joinpath(*parts)
    for own in (path / "__init__.py", path.with_name(f"{path.name}.py")):
        if own.is_file():
            yield own
            break
    for depth in range(1, len(parts) + 1):
        package = folder.joinpath(*parts[:depth])
        if (package / "__init__.py").is_file():
            yield from sorted(package.rglob("*.py"))
            return


def _imported_by(code: bytes, path: Path, folder: Path) -> Iterator[str]:
    """Yield the full name of each module that `code` may import."""
    for node in ast.walk(ast.parse(code, str(path))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            within = path.relative_to(folder).parts[: -node.level] if node.level else ()
            base = [*within, *filter(None, [node.module])]
            yield from filter(None, [".".join(base)])
            yield from (".".join([*base, alias.name]) for alias in node.names)


def _with_imports(folder: Path, paths: list[Path]) -> dict[str, bytes]:
    files: dict[str, bytes] = {}
    waiting = paths[::-1]
    while waiting:
        path = waiting.pop()
        name = path.relative_to(folder).as_posix()
        if name not in files:
            files[name] = path.read_bytes()
            for module in _imported_by(files[name], path, folder):
                waiting += _files_of(folder, module)
    return files


def _refusal(label: str, error: Exception) -> ValueError:
    return ValueError(f"cannot load {label}: {described(error)}")
