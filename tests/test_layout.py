"""The direction of imports between the rooms, the wheel, and the cache of compiled code."""

import ast
import os
import subprocess
import sys
import zipfile

import pytest

import qaoi
from support import ROOT

# Each room may import only those before it.
ROOMS = (
    "offline/qaoi_offline",
    "firmware/micropython/qaoi_node",
    "codegen/qaoi_codegen",
    "field/qaoi_field",
    "firmware/qaoi_flash",
    "hil_tests/qaoi_hil",
    "qaoi",
)
PACKAGES = [room.rpartition("/")[2] for room in ROOMS]


def imported_packages(room):
    for path in (ROOT / room).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module:
                yield node.module.partition(".")[0]


@pytest.mark.parametrize("index", range(len(ROOMS)), ids=PACKAGES)
def test_data_flows_one_way(index):
    forbidden = set(PACKAGES[index + 1 :])
    if PACKAGES[index] == "qaoi_node":
        forbidden.add("qaoi_offline")
    assert not forbidden & set(imported_packages(ROOMS[index]))


def test_the_wheel_holds_every_file_of_each_room_and_no_other_top_level_name(tmp_path):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert shipped == {
        path.relative_to((ROOT / room).parent).as_posix()
        for room in ROOMS
        for path in (ROOT / room).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith(".")
    }


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    for name in qaoi.__all__:
        assert getattr(qaoi, name).__name__ == name
        assert f"`{name}" in manual


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is set as on Linux")
def test_compiled_code_is_cached_for_the_user_where_the_install_is_read_only(tmp_path):
    install = tmp_path / "install"
    install.mkdir()
    (install / "__pycache__").touch()  # Unlike permissions, this stops root too.
    (install / "kernel.py").write_text(
        "from qaoi_offline.base.compiled import compiled\n"
        "@compiled\ndef double(x):\n    return 2 * x\n"
    )
    script = "from kernel import double; print(double(2), len(double.stats.cache_hits))"
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
    runs = [
        subprocess.check_output([sys.executable, "-c", script], cwd=install, env=environment)
        for _ in range(2)
    ]
    assert runs == [b"4 0\n", b"4 1\n"]


def test_a_cached_kernel_notices_a_constant_that_it_imports(tmp_path):
    (tmp_path / "kernel.py").write_text(
        "from factor import FACTOR\nfrom qaoi_offline.base.compiled import compiled\n"
        "@compiled\ndef scaled(x):\n    return FACTOR * x\n"
    )
    command = [sys.executable, "-B", "-c", "from kernel import scaled; print(scaled(2))"]
    for factor in (2, 3):
        (tmp_path / "factor.py").write_text(f"FACTOR = {factor}\n")
        assert int(subprocess.check_output(command, cwd=tmp_path)) == 2 * factor
