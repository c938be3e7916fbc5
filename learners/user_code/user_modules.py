"""Importing a user's files so that they find each other, and hide nothing from other code.

Their modules get an `__import__` that looks in their folder first, so the folder need not be on
`sys.path`. A module keeps its own name, which pickles rely on, unless that would hide another
module, as a `json.py` or a `control.py` might.
"""

import builtins
import importlib
import importlib.abc
import importlib.util
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from weakref import WeakKeyDictionary

#: The folder from which each top-level module of a user's came.
_owners: WeakKeyDictionary[ModuleType, "Folder"] = WeakKeyDictionary()


class Folder:
    """One version of a user's files. Its modules wait here while another's have their names."""

    def __init__(self, path: Path, digest: str) -> None:
        self._path, self._digest = path, digest
        self._waiting: dict[str, dict[str, ModuleType]] = {}
        if _Finder not in map(type, sys.meta_path):
            sys.meta_path.insert(0, _Finder())
        importlib.invalidate_caches()

    def load(self, file: Path) -> ModuleType:
        """Import a file, given by its path within the folder."""
        if len(file.parts) == 1:
            name = file.stem.replace(".", "_")
            return self._module(name, ModuleSpec(name, None, origin=str(self._path / file)))
        top, *below = file.parent.parts if file.stem == "__init__" else file.with_suffix("").parts
        # A package that the user has imported already is the one that they mean.
        package = sys.modules[top] if _is_settled(top) else self._module(top, self._spec(top))
        return importlib.import_module(".".join([package.__name__, *below]))

    @contextmanager
    def last_on_path(self) -> Iterator[None]:
        """Let other ways of importing find the folder, where it can hide nothing."""
        entry, earlier = str(self._path), set(sys.modules)
        if entry in sys.path:
            yield
            return
        sys.path.append(entry)
        try:
            yield
        finally:
            for name in sys.modules.keys() - earlier:
                if "." not in name and self._holds(getattr(sys.modules[name], "__spec__", None)):
                    _owners.setdefault(sys.modules[name], self)
            with suppress(ValueError):  # the user's code may have taken it off
                sys.path.remove(entry)

    def own_import(
        self,
        name: str,
        globals: Mapping[str, object] | None = None,
        locals: Mapping[str, object] | None = None,
        fromlist: Sequence[str] = (),
        level: int = 0,
    ) -> ModuleType:
        """Import as a script in this folder would."""
        top, dot, below = name.partition(".")
        is_settled = top in sys.stdlib_module_names or _is_settled(top)
        spec = None if level or is_settled else self._spec(top)
        # A folder without __init__.py yields to any other module of its name.
        if spec is None or (spec.origin is None and not self._is_free(top)):
            return __import__(name, globals, locals, fromlist, level)
        module = self._module(top, spec)
        deepest = __import__(module.__name__ + dot + below, fromlist=fromlist)
        return deepest if fromlist else module

    def _spec(self, name: str) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [str(self._path)])

    def _holds(self, spec: ModuleSpec | None) -> bool:
        places = [*(spec.submodule_search_locations or [spec.origin or ""])] if spec else []
        return any(Path(place).resolve().parent == self._path for place in places)

    def _is_free(self, name: str) -> bool:
        if name in sys.modules:
            return _owner(name) is not None
        elsewhere = importlib.util.find_spec(name)
        return elsewhere is None or elsewhere.origin is None or self._holds(elsewhere)

    def _module(self, name: str, found: ModuleSpec | None) -> ModuleType:
        """Return a top-level module, and make it the one in `sys.modules`."""
        alias = name if self._is_free(name) else f"{name}_{self._digest}"
        if (owner := _owner(alias)) and owner is not self:
            within = [key for key in sys.modules if key.partition(".")[0] == alias]
            owner._waiting[alias] = {key: sys.modules.pop(key) for key in within}
        sys.modules.update(self._waiting.pop(alias, {}))
        if alias not in sys.modules:
            self._run(alias, name, found.origin if found else None)
        return sys.modules[alias]

    def _run(self, alias: str, name: str, file: str | None) -> None:
        if file is None:
            spec: ModuleSpec | None = ModuleSpec(alias, None, is_package=True)
        else:
            loader = _Loader(alias, file, self) if file.endswith(".py") else None
            spec = importlib.util.spec_from_file_location(alias, file, loader=loader)
        assert spec is not None
        if spec.submodule_search_locations is not None:
            spec.submodule_search_locations = [str(self._path / name)]
        module = sys.modules[alias] = importlib.util.module_from_spec(spec)
        _owners[module] = self
        try:
            if spec.loader:
                spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[alias]
            raise


def _owner(name: str) -> Folder | None:
    module = sys.modules.get(name)
    return _owners.get(module) if isinstance(module, ModuleType) else None


def _is_settled(name: str) -> bool:
    """Say whether a module of that name has been imported in the ordinary way."""
    return name in sys.modules and not _owner(name)


class _Finder(importlib.abc.MetaPathFinder):
    """Answers only for the modules within a user's package."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        folder = _owner(name.partition(".")[0])
        spec = PathFinder.find_spec(name, path) if folder and path else None
        if folder and spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path, folder)
        return spec


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, folder: Folder) -> None:
        super().__init__(name, path)
        self._import = folder.own_import

    def get_code(self, fullname: str) -> CodeType:
        # Cached bytecode misses an edit of the same length within the same second.
        return self.source_to_code(self.get_data(self.path), self.path)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        super().exec_module(module)
