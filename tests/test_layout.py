"""The direction of imports between rooms, layers and files; the wheel; compiled code."""

import ast
import functools
import graphlib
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
# Likewise inside `qaoi_offline`.
LAYERS = ("base", "inputs", "site", "solver")


@functools.cache
def imports():
    """By module, those of ours that it imports: at the top, in a function, or for types only."""
    files = {
        ".".join(path.relative_to((ROOT / room).parent).with_suffix("").parts): path
        for room in ROOMS
        for path in (ROOT / room).rglob("*.py")
    }
    files = {name.removesuffix(".__init__"): path for name, path in files.items()}
    return {name: set(imported_by(path, files)) & files.keys() for name, path in files.items()}


def imported_by(path, modules):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import, which these tests cannot follow"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else node.module for name in names)


def within(name, packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def crossings(source, targets):
    return {
        (name, other)
        for name, others in imports().items()
        for other in others
        if within(name, [source]) and within(other, targets)
    }


@pytest.mark.parametrize("index", range(len(ROOMS)), ids=PACKAGES)
def test_data_flows_one_way(index):
    forbidden = set(PACKAGES[index + 1 :])
    if PACKAGES[index] == "qaoi_node":
        forbidden.add("qaoi_offline")
    assert not crossings(PACKAGES[index], forbidden)


@pytest.mark.parametrize("index", range(len(LAYERS) - 1), ids=LAYERS.__getitem__)
def test_each_layer_imports_only_those_before_it(index):
    layer, *later = (f"qaoi_offline.{name}" for name in LAYERS[index:])
    assert crossings(later[0], [layer])
    assert not crossings(layer, later)


def test_no_files_import_each_other():
    graphlib.TopologicalSorter(imports()).prepare()  # Its error lists the circle.


def test_a_model_knows_no_solver():
    solver = "qaoi_offline.solver"
    models = {f"{solver}.{name}" for name in ("model", "calendar.model", "stationary.model")}
    parts = {f"{solver}.{name}" for name in ("chain", "energy", "limits")}
    for model in models:
        assert {other for _, other in crossings(model, [solver])} <= models | parts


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
    } | {
        f"qaoi_codegen/{path.relative_to(ROOT / 'firmware').as_posix()}"
        for path in (ROOT / "firmware" / "c").rglob("*.*")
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
