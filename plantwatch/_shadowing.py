"""A user's own monitor.py, connectors.py or replay.py hides our package of that name."""

import sys
from importlib.machinery import PathFinder
from pathlib import Path


def check(*packages: str) -> None:
    """Say so plainly, if Python would import something else under one of these names."""
    for name in packages:
        spec = getattr(sys.modules.get(name), "__spec__", None) or PathFinder.find_spec(name)
        ours = Path(__file__).resolve().parents[1] / name / "__init__.py"
        if spec and spec.origin and (found := Path(spec.origin).resolve()) != ours.resolve():
            problem = (
                f"{found.parent if found.stem == '__init__' else found} hides plantwatch's own "
                f"package {name!r}. Rename it, or run from another folder."
            )
            if "plantwatch" in (
                Path(word).stem for word in sys.orig_argv[1:3]
            ):  # a command shows no traceback
                sys.stderr.write(f"Error: {problem}\n")
                sys.exit(2)
            raise ImportError(problem, name=name) from None
