"""Runs what the manual shows: each page's `sh` and `python` blocks, in order, in one folder.

A `console` block needs a board, a download or minutes, so only its options are checked.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from qaoi.cli import main
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S)
    return [(language, code) for language, code in found if language in languages]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh", "python")], ids=lambda page: page.name
)
def test_snippets_run(page, tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, code in blocks(page, "sh", "python"):
        command = ["bash", "-euc", code] if language == "sh" else [sys.executable, "-c", code]
        result = subprocess.run(
            command, cwd=tmp_path, env={**os.environ, "PATH": path}, capture_output=True, text=True
        )
        if "the virtual board needs" in result.stderr:
            pytest.skip("no MicroPython interpreter")
        assert result.returncode == 0, f"{code}\n{result.stdout}{result.stderr}"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "console")], ids=lambda page: page.name
)
def test_commands_that_cannot_run_here_have_the_options_shown(page):
    for _, code in blocks(page, "console"):
        for name, rest in re.findall(r"^(?:\$ )?qaoi (\w+)([^#\n]*)", code, re.M):
            known = {flag for each in main.get_command(None, name).params for flag in each.opts}
            assert set(re.findall(r"(?<= )--?[a-z][\w-]*", rest)) <= known


@pages
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
