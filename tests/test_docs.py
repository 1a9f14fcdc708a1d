"""The manual's examples run, and its links lead somewhere. `console` blocks need a person."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from connectors.plantfile import PlantFileSettings
from docs import reference
from monitor.stages.registry import make_stages
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def fenced(page, language):
    found = FENCE.findall(page.read_text(encoding="utf-8"))
    return [text for kind, text in found if kind == language]


def blocks(language):
    return [
        pytest.param(text, id=f"{page.name}-{number}")
        for page in PAGES
        for number, text in enumerate(fenced(page, language))
    ]


@pytest.fixture
def run(shared, tmp_path):
    """Run beside copies of what the examples name, so that nothing is written into the project."""
    (tmp_path / "shared").symlink_to(shared)
    folder = tmp_path / "project"
    shutil.copytree(ROOT / "config", folder / "config")
    (folder / "export.csv").symlink_to(shared / "data/bibmon/real_process_data.csv")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": folder, "env": os.environ | {"PATH": path, "TMPDIR": str(tmp_path)}}
    return lambda *command: subprocess.check_output(command, text=True, **options)


@pytest.mark.parametrize("text", blocks("toml"))
def test_plant_files_are_valid(text):
    assert make_stages(PlantFileSettings.parse(tomllib.loads(text)))


@pytest.mark.parametrize("text", blocks("python"))
def test_programs_run(text, run):
    run(sys.executable, "-c", text)


@pytest.mark.parametrize("page", [p for p in PAGES if fenced(p, "sh")], ids=lambda page: page.name)
def test_commands_run_in_turn_and_print_what_is_shown(page, run):
    printed = " ".join(run("bash", "-euo", "pipefail", "-c", "".join(fenced(page, "sh"))).split())
    for line in "".join(fenced(page, "output")).splitlines():
        assert " ".join(line.split()) in printed


@pytest.mark.parametrize("text", blocks("console"))
def test_commands_that_need_a_person_exist_with_their_options(text):
    from typer.main import get_command

    from plantwatch.cli import make_app

    for line in re.findall(
        r"^(?:\$ )?(?:\S*/)?plantwatch ([^#|\n]*)", text.replace("\\\n", " "), re.MULTILINE
    ):
        command, known = get_command(make_app()), set()
        for word in line.split():
            if word in getattr(command, "commands", ()):
                command = command.commands[word]
                known |= {name for p in command.params for name in (*p.opts, *p.secondary_opts)}
            elif re.match(r"--?[a-z]", word):
                assert word.partition("=")[0] in known, line
        assert not getattr(command, "commands", ()) or command.name == "ctl", line


def anchors(page):
    text = FENCE.sub("", page.read_text(encoding="utf-8"))
    titles = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_the_readme_lists_the_page(page):
    text = FENCE.sub("", page.read_text(encoding="utf-8"))
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text(encoding="utf-8")


def test_plant_file_reference_is_up_to_date():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page(), (
        "python -m docs.reference"
    )
