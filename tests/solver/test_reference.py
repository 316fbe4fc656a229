"""Scenarios whose answers come from an independent dense solver."""

import json
import shutil
import subprocess
import sys

import pytest

import qaoi
from support import REFERENCE


@pytest.mark.parametrize("path", sorted(REFERENCE.glob("*.toml")), ids=lambda path: path.stem)
def test_reference_answer(path):
    metrics = qaoi.evaluate(qaoi.solve(qaoi.load(path)))
    expected = json.loads(path.with_suffix(".json").read_text())
    assert {key: getattr(metrics, key) for key in expected} == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["geo-pq", "steady-average", "contacts-latency"])
def test_the_oracle_makes_its_answers_again(name, tmp_path):
    for each in (f"{name}.toml", "contacts.csv"):
        shutil.copy(REFERENCE / each, tmp_path)
    subprocess.run([sys.executable, REFERENCE / "oracle.py", tmp_path / f"{name}.toml"], check=True)
    assert (tmp_path / f"{name}.json").read_text() == (REFERENCE / f"{name}.json").read_text()


def test_a_row_that_is_not_a_threshold_is_kept_whole():
    policy = qaoi.solve(qaoi.load(REFERENCE / "not-a-threshold-qapa.toml"))
    sending = [age for age in range(1, 401) if policy.sends(age, tokens=2, channel=0, query=0)]
    assert sending == [*range(4, 24), *range(187, 401)]


@pytest.mark.parametrize("name", ["geo-average", "leo-qapa", "gilbert-average"])
@pytest.mark.parametrize("max_age", [None, 4000])
def test_a_higher_cap_or_the_solvers_own_changes_nothing(name, max_age):
    policy = qaoi.solve(qaoi.load(REFERENCE / f"{name}.toml", {"policy.max_age": max_age}))
    metrics = qaoi.evaluate(policy)
    expected = json.loads((REFERENCE / f"{name}.json").read_text())["qaoi"]
    assert metrics.qaoi == pytest.approx(expected, abs=1e-5)
    assert metrics.cap_mass < 1e-9
    assert 0 < policy.certificate.gap_slots < 1e-5
