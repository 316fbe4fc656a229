"""Helpers that several test files share."""

import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from qaoi.cli import main

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
ORBITS = ROOT.parent / "shared" / "orbits"

needs_orbits = pytest.mark.skipif(
    not ORBITS.is_dir(), reason="the third-party element files are not in ../shared/orbits"
)


def call_qaoi(*arguments, status=0):
    """Run the command in this process, which saves a second of imports, and check its status."""
    result = CliRunner().invoke(main, [*map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    assert "unexpected" not in result.stderr
    return result


def run_qaoi(*arguments, status=0, **options):
    """Run the command in its own process, and check its exit status."""
    command = [sys.executable, "-m", "qaoi", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == status, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result
