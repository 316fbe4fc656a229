"""Outputs that land on something of the user's."""

import os

import pytest

import qaoi
from qaoi_codegen.build import bundle_files
from qaoi_codegen.folder import write_folder
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import refuse_foreign, write_atomically
from support import REFERENCE


@pytest.mark.parametrize("target_exists", [True, False])
def test_an_output_that_is_a_link_is_written_through(tmp_path, target_exists):
    link, target = tmp_path / "latest.csv", tmp_path / "monday.csv"
    if target_exists:
        target.touch()
    link.symlink_to(target.name)
    write_atomically(link, "new")
    assert link.is_symlink()
    assert target.read_text() == "new"


def test_a_name_that_an_ascii_locale_could_not_decode_is_written_as_it_was_typed(tmp_path):
    write_atomically(tmp_path / "out", "Ørn".encode().decode("ascii", "surrogateescape") + "\udcff")
    assert (tmp_path / "out").read_text(encoding="utf-8") == "Ørn?"


def test_a_folder_is_refused_without_advice_to_remove_it(tmp_path):
    with pytest.raises(InputError, match="a folder") as refusal:
        refuse_foreign(tmp_path, lambda _: True)
    assert "remove it" not in str(refusal.value)


def test_a_file_in_place_of_the_outputs_folder_is_named_as_that(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(InputError, match="Not a directory"):
        write_atomically(tmp_path / "notes" / "rates.csv", "new")
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
def test_an_output_is_synced_before_it_replaces_the_old_and_keeps_its_mode(tmp_path, monkeypatch):
    path, synced = tmp_path / "rates.csv", []
    path.write_text("old")
    path.chmod(0o640)
    monkeypatch.setattr(os, "fsync", lambda at: synced.append((os.fstat(at), path.read_text())))
    write_atomically(path, "newer")
    (draft, then), (folder, afterwards) = synced
    assert (draft.st_ino, draft.st_size, then) == (path.stat().st_ino, 5, "old")
    assert (folder.st_ino, afterwards) == (tmp_path.stat().st_ino, "newer")
    assert path.stat().st_mode & 0o777 == 0o640


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
def test_so_is_each_file_of_a_bundle(tmp_path, monkeypatch):
    files = bundle_files(qaoi.solve(qaoi.load(REFERENCE / "geo-average.toml")))
    write_folder(folder := tmp_path / "bundle", files)
    (folder / "scenario.toml").chmod(0o600)
    old, synced = folder.stat().st_ino, {}
    monkeypatch.setattr(os, "fsync", lambda at: synced.update({os.fstat(at).st_ino: folder.stat()}))
    write_folder(folder, files)
    assert {synced[path.stat().st_ino].st_ino for path in folder.rglob("*")} == {old}
    assert (folder / "scenario.toml").stat().st_mode & 0o777 == 0o600
