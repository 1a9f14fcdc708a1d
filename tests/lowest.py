"""Print pip constraints that hold each dependency at its declared lowest version."""

import re
import tomllib
from pathlib import Path

PROJECT = tomllib.loads(Path(__file__).parents[1].joinpath("pyproject.toml").read_text())["project"]


def constraints():
    extras = [line for extra in PROJECT["optional-dependencies"].values() for line in extra]
    floors = (re.match(r"([\w.-]+)>=([\w.]+)", line) for line in PROJECT["dependencies"] + extras)
    return [f"{floor[1]}=={floor[2]}" for floor in floors if floor]


if __name__ == "__main__":
    print(*constraints(), sep="\n")
