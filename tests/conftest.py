import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).resolve().parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def unavailable(reason):
    """Skip a test for want of something outside the project, which CI must always have."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout that holds `data` and `reference`."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        unavailable("needs the public data in ../shared")
    return folder


@pytest.fixture(scope="session")
def program():
    """Find an installed program by name."""

    def find(name):
        path = shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
        return path or unavailable(f"needs {name}")

    return find


@pytest.fixture(scope="session")
def cli():
    """Run the command line in a process of its own, and check its exit status."""

    def run(*arguments, status=0, **options):
        command = [sys.executable, "-m", "plantwatch", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run
