"""Print constraints that hold each dependency at the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TOOLS = ("notebooks", "docs", "dev", "all")  # extras that the package never imports
# Each of these is tied to the version of a dependency, so pip must choose it.
TIED = ("llvmlite", "pydantic-core", "distributed")


def name_of(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0].lower().replace("_", "-")


project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [needs for extra, needs in project["optional-dependencies"].items() if extra not in TOOLS]
lowest = {}
for requirement in [*project["dependencies"], *(one for needs in extras for one in needs)]:
    if not (bound := re.search(r">=([\w.]+)", requirement)):
        raise SystemExit(f"pyproject.toml: {requirement} has no lower bound")
    lowest[name_of(requirement)] = bound[1]
print(*(f"{name}=={version}" for name, version in lowest.items()), sep="\n")
# The rest stay as they are tested, so that a new release of one cannot fail this check.
for line in (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines():
    if name_of(line) not in (*lowest, *TIED):
        print(line)
