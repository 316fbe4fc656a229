"""Holds the manual to the product: its commands run, print what it shows, and its links lead on.

Each page's `sh` and `python` blocks run in order, in one folder. The lines of an `output` block
must be among those that the block before it printed. A `console` block needs a board, a download
or minutes, so only its options are checked.
"""

import fnmatch
import functools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from qaoi import examples
from qaoi.cli import main
from support import ROOT

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
GUIDE = [page for page in PAGES if page.parent.name == "guide"]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)
SOURCE_FOLDERS = ("benchmarks/", "scripts/", "tests/", "hil_tests/", "qaoi_node/")
SOURCE_SUFFIXES = (".py", ".jinja", ".toml", ".c", ".h", ".ino")


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def blocks(page, *languages):
    found = BLOCK.findall(page.read_text("utf-8"))
    return [(language, code) for language, code in found if language in languages]


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def links(page):
    """Each link within the repository, as a path and an anchor."""
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def leads_somewhere(path, anchor):
    return path.exists() and (not anchor or anchor in anchors(path))


def lines(text):
    """Without their spacing, which follows the width of a table's other rows."""
    return {" ".join(line.split()) for line in text.splitlines() if line.strip("─ ")}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[] if page in GUIDE else pytest.mark.slow, id=name_of(page))
        for page in PAGES
        if blocks(page, "sh", "python")
    ],
)
def test_snippets_run_and_print_what_is_shown(page, tmp_path):
    if page in GUIDE[1:]:  # The guide's first page makes this file, and the others go on with it.
        shutil.copy(examples.path_of("river-gauge"), tmp_path / "site.toml")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    printed = ""
    for language, code in blocks(page, "sh", "python", "output"):
        if language == "output":
            assert lines(code) <= lines(printed), f"the page should show some of:\n{printed}"
            continue
        command = ["bash", "-euc", code] if language == "sh" else [sys.executable, "-c", code]
        result = subprocess.run(
            command, cwd=tmp_path, env={**os.environ, "PATH": path}, capture_output=True, text=True
        )
        if "the virtual board needs" in result.stderr:
            pytest.skip("no MicroPython interpreter")
        printed = result.stdout
        assert result.returncode == 0, f"{code}\n{printed}{result.stderr}"


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")], ids=name_of)
def test_commands_that_cannot_run_here_have_the_options_shown(page):
    for _, code in blocks(page, "console"):
        for name, rest in re.findall(r"^(?:\$ )?qaoi (\w+)([^#\n]*)", code, re.M):
            known = {flag for each in main.get_command(None, name).params for flag in each.opts}
            assert set(re.findall(r"(?<= )--?[a-z][\w-]*", rest)) <= known


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    assert not [link for link in links(page) if not leads_somewhere(*link)]


def test_the_readme_links_to_every_page():
    assert not set(PAGES) - {README} - {path for path, _ in links(README)}


@functools.cache
def own_files():
    """Those of the repository, without its hidden folders."""
    tops = [path for path in ROOT.iterdir() if path.is_dir() and not path.name.startswith(".")]
    return [path for top in tops for path in top.rglob("*") if path.is_file()]


def test_the_manual_names_only_source_files_that_exist():
    """Outside the internals a bare name may be a user's file, so only paths are checked there."""
    paths = [path.as_posix() for path in own_files()] + ["bundle/qaoi_plan.py"]
    missing = [
        (name_of(page), name)
        for page in PAGES
        for name in re.findall(r"[` ]([\w/*]+\.py)\b", page.read_text("utf-8"))
        if (page.parent.name == "internals" or name.startswith(SOURCE_FOLDERS))
        and not fnmatch.filter(paths, f"*/{name}")
    ]
    assert not missing


def test_the_source_names_only_pages_that_exist():
    sources = [path for path in own_files() if path.suffix in SOURCE_SUFFIXES]
    missing = [
        (name_of(path), page, anchor)
        for path in sources
        for page, anchor in re.findall(r"\b(docs/[\w/-]+\.md)#?([\w-]*)", path.read_text("utf-8"))
        if not leads_somewhere(ROOT / page, anchor)
    ]
    assert not missing
