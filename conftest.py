"""For tests/ and hil_tests/ alike: no calendar starts at the real "now", and no key is written
among the user's own.
"""

import os
import runpy
from pathlib import Path

import pytest

_STOPPED_CLOCK = Path(__file__).parent / "tests" / "stopped_clock"

runpy.run_path(str(_STOPPED_CLOCK / "sitecustomize.py"))
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(_STOPPED_CLOCK), os.environ.get("PYTHONPATH")])
)


@pytest.fixture(autouse=True, scope="session")
def _keys_apart(tmp_path_factory):
    os.environ["QAOI_KEYS"] = str(tmp_path_factory.mktemp("keys"))
