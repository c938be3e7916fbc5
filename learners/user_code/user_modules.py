"""Importing a user's files so that they find each other, and no other code finds them.

The folder becomes a package with a private name, and its modules get an `__import__` that looks
there first. So a `json.py` or a `control.py` in it hides nothing from the rest of the process.
"""

import builtins
import hashlib
import importlib
import importlib.abc
import importlib.util
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

#: The digest of the files from which each private package was loaded.
_digests: dict[str, str] = {}


def load(folder: Path, main: Path, digest: str) -> ModuleType:
    """Import the file `main` of `folder`. Under a new `digest`, all its modules are run anew."""
    package = "_lqrnet_" + hashlib.sha256(bytes(folder / main)).hexdigest()[:12]
    if _Finder not in map(type, sys.meta_path):
        sys.meta_path.insert(0, _Finder())
    if _digests.get(package) != digest or package not in sys.modules:
        for name in [name for name in sys.modules if name.partition(".")[0] == package]:
            del sys.modules[name]
        importlib.invalidate_caches()
        sys.modules[package] = ModuleType(package)
        sys.modules[package].__path__ = [str(folder)]
        _digests[package] = digest

    parts = main.parent.parts if main.parent.parts and main.stem == "__init__" else None
    name = ".".join([package, *(parts or (*main.parent.parts, main.stem.replace(".", "_")))])
    if len(main.parts) > 1 or name in sys.modules:
        return importlib.import_module(name)
    # By its path, since a package beside the file may have the same name.
    loader = _Loader(name, str(folder / main))
    spec = importlib.util.spec_from_loader(name, loader, is_package=False)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module


@contextmanager
def last_on_path(folder: Path) -> Iterator[None]:
    """Put `folder` where it can hide nothing, and afterwards forget what was imported from it."""
    entry = str(folder)
    if entry in sys.path:
        yield
        return
    earlier = set(sys.modules)
    sys.path.append(entry)
    try:
        yield
    finally:
        new = sys.modules.keys() - earlier
        found = {name for name in new if "." not in name and _lies_in(sys.modules[name], folder)}
        for name in new:
            if name.partition(".")[0] in found:
                del sys.modules[name]
        with suppress(ValueError):  # the user's code may have taken it off
            sys.path.remove(entry)


def _lies_in(module: ModuleType, folder: Path) -> bool:
    spec = getattr(module, "__spec__", None)
    places = [*(spec.submodule_search_locations or [spec.origin or ""])] if spec else []
    return any(Path(place).parent == folder for place in places)


class _Finder(importlib.abc.MetaPathFinder):
    """Answers for the private packages only."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if path is None or name.partition(".")[0] not in _digests:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path)
        return spec


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        # Cached bytecode misses an edit of the same length within the same second.
        return self.source_to_code(self.get_data(self.path), self.path)

    def exec_module(self, module: ModuleType) -> None:
        own_import = partial(_import_within, self.name.partition(".")[0])
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": own_import}
        super().exec_module(module)


def _import_within(
    package: str,
    name: str,
    globals: Mapping[str, object] | None = None,
    locals: Mapping[str, object] | None = None,
    fromlist: Sequence[str] = (),
    level: int = 0,
) -> ModuleType:
    top = name.partition(".")[0]
    if level or not _is_beside(package, top):
        return __import__(name, globals, locals, fromlist, level)
    module = __import__(f"{package}.{name}", fromlist=fromlist)
    return module if fromlist else sys.modules[f"{package}.{top}"]


def _is_beside(package: str, name: str) -> bool:
    """Say whether `import name` means a file of the folder, as it would in a script run there."""
    if name in sys.stdlib_module_names:
        return False
    if f"{package}.{name}" in sys.modules:
        return True
    spec = None if name in sys.modules else importlib.util.find_spec(f"{package}.{name}")
    if spec is None or spec.origin:
        return spec is not None
    # A folder without __init__.py yields to any real module of its name.
    elsewhere = importlib.util.find_spec(name)
    return elsewhere is None or elsewhere.origin is None
