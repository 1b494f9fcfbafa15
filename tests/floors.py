"""Prints the floors in pyproject.toml as pip's constraints, for `make test-oldest`."""

import re
import tomllib
from pathlib import Path

TOOLS = {"test", "headline", "bench", "docs"}
CONTEMPORARIES = [
    "datasets<4.1",  # later ones need a later pyarrow, and pip would try each of them
    "pyparsing<3.3",  # later ones warn of what the oldest Matplotlib does with them
]


def floors():
    """Of all that a user can install. The project's own tools stay current."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needs = [need for name in extras.keys() - TOOLS for need in extras[name]]
    for need in sorted(project["dependencies"] + needs):
        if not need.startswith(project["name"]):
            found = re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", need)
            if found is None:
                raise SystemExit(f"pyproject.toml: give {need} a floor, with >=")
            yield f"{found[1]}=={found[2]}"


if __name__ == "__main__":
    print(*dict.fromkeys(floors()), *CONTEMPORARIES, sep="\n")
