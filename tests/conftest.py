import os
import sys
import tempfile
from pathlib import Path

# Tests already run in parallel, and BLAS threads on top of that only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
pytest.register_assert_rewrite("helpers")


@pytest.fixture(autouse=True)
def nothing_left_behind(tmp_path_factory):
    """Forget the user's modules that a test imported, and fail it if it leaves a way to more."""
    theirs = (tmp_path_factory.getbasetemp(), Path(__file__).parents[1] / "examples")

    def is_theirs(path):
        if not isinstance(path, str):
            return False
        # Files that have travelled without their folder are written out to a temporary one.
        is_copy = path.startswith(str(Path(tempfile.gettempdir()).resolve() / "lqrnet-sources-"))
        return is_copy or any(map(Path(path).is_relative_to, theirs))

    modules, path, folder = sys.modules.copy(), set(sys.path), Path.cwd()
    yield
    new = {name: now for name, now in sys.modules.copy().items() if modules.get(name) is not now}
    own = {name for name in new if is_theirs(getattr(new[name], "__dict__", {}).get("__file__"))}
    for name in new:
        if name.partition(".")[0] in own:
            del sys.modules[name]
    assert not list(filter(is_theirs, set(sys.path) - path))
    assert Path.cwd() == folder
