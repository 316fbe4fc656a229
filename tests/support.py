"""Helpers that several test files share."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
ORBITS = ROOT.parent / "shared" / "orbits"

needs_orbits = pytest.mark.skipif(
    not ORBITS.is_dir(), reason="the third-party element files are not in ../shared/orbits"
)


def run_qaoi(*arguments, status=0, **options):
    """Run the command in its own process, and check its exit status."""
    command = [sys.executable, "-m", "qaoi", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == status, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result
