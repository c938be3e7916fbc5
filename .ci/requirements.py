"""Print what pyproject.toml requires for each of the extras named, or for `base`, for pip."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
groups = {"base": project["dependencies"], **project["optional-dependencies"]}
names = " ".join(sys.argv[1:]).replace(",", " ").split()
print(*(wanted for name in names for wanted in groups[name]))
