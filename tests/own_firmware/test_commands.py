"""`qaoi build --target c` and `qaoi hil --target c`."""

import json
import shutil

import pytest

import qaoi
from c_support import require
from qaoi_codegen.manifest import digest
from support import REFERENCE, call_qaoi

STEADY = REFERENCE / "contacts-steady.toml"


def edited(bundle, folder, name, old, new):
    """A copy with one change in its C, and a manifest that vouches for it."""
    shutil.copytree(bundle.folder, folder)
    content = (folder / name).read_bytes()
    assert old in content
    (folder / name).write_bytes(content := content.replace(old, new, 1))
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["hashes"][name] = digest(content)
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return folder


def test_a_build_needs_no_compiler_and_states_the_flash(bundle_of, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    folder, alike = tmp_path / "bundle", bundle_of("steady")
    printed = call_qaoi("build", STEADY, "--target", "c", "-o", folder).stdout
    assert f"{alike.manifest.c_library.flash_bytes['avr']:,} on AVR" in printed
    assert {name: (folder / "c" / name).read_bytes() for name in alike.c_files} == alike.c_files
    assert "needs a C compiler" in call_qaoi("hil", folder, "--target", "c", status=2).stderr

    # Without the option it is the same plan, and no stale library is left beside it.
    again = call_qaoi("build", STEADY, "-o", folder)
    assert alike.plan_id in again.stdout
    assert "add --target c" in again.stderr
    assert not (folder / "c").exists()
    assert "build it with --target c" in call_qaoi("hil", folder, "--target", "c", status=2).stderr


@pytest.mark.slow
def test_each_site_of_a_fleet_gets_its_library(tmp_path):
    call_qaoi("init", "sparse", tmp_path / "site.toml")
    (tmp_path / "sites.csv").write_text("name,latitude,longitude\na,10,10\nb,50,20\n")
    options = ["--sites", tmp_path / "sites.csv", "--jobs", 1, "--target", "c"]
    call_qaoi("build", tmp_path / "site.toml", *options, "-o", tmp_path / "fleet")
    plans = {path.read_bytes() for path in tmp_path.glob("fleet/*/c/src/qaoi_plan.c")}
    assert len(plans) == 2


@pytest.mark.parametrize(
    "name, values, key",
    [
        ("gilbert-qapa", {"policy.max_age": 40, "energy.bucket": 2}, "channel.kind"),
        ("geo-qapa", {"energy.rate": "100.000000001/day", "policy.max_age": 40}, "energy.rate"),
        ("geo-qapa", {"clock.start": "2150-01-01", "policy.max_age": 40}, "clock.start"),
    ],
)
def test_what_the_library_cannot_follow_is_refused(name, values, key, tmp_path):
    policy = qaoi.solve(qaoi.load(REFERENCE / f"{name}.toml", values))
    with pytest.raises(qaoi.InputError, match=f"{key}.* the C library"):
        qaoi.build(policy, tmp_path / "bundle", target="c")
    assert not list(tmp_path.iterdir())


def test_an_unknown_target_is_refused(policy_of, tmp_path):
    with pytest.raises(qaoi.InputError, match="target='rust'"):
        qaoi.build(policy_of("steady"), tmp_path, target="rust")


@pytest.mark.parametrize(
    "name",
    ["airtime", *(pytest.param(n, marks=pytest.mark.slow) for n in ("steady", "stationary"))],
)
def test_hil_passes_a_sound_library(name, bundle_of):
    require("cc")
    options = ["--target", "c", "--slots", 20_000, "--json"]
    verdict = json.loads(call_qaoi("hil", bundle_of(name).folder, *options).stdout)
    assert (verdict["passed"], verdict["mismatches"], verdict["slots"]) == (True, 0, 20_000)
    assert verdict["decisions"] > 20_000
    assert verdict["attempts"] > verdict["alarms"] > 0


FAULTS = {
    "threshold": ("qaoi_table.c", b"code >> 1 <= age", b"code >> 1 < age", "table differs at"),
    "crc": ("qaoi_plan.c", b".fallback.stamp = ", b".fallback.stamp = 1 + ", "fallback's table"),
    "late": ("qaoi_plan.c", b".first_slot = ", b".first_slot = 1 + ", "the policy"),
    "rich": ("qaoi_plan.c", b".rate_tokens = 1", b".rate_tokens = 2", "the C sent"),
    "free": ("qaoi.c", b"add_tokens(state, plan, -1)", b"(void)0", "the C sent"),
    "oversleeps": ("qaoi.c", b"= slots * plan", b"= (slots + 1) * plan", "past a send"),
    "restless": ("qaoi.c", b"LOOKAHEAD_STEPS 5000u", b"LOOKAHEAD_STEPS 9u", "nothing is due"),
    "keeps time": ("qaoi.c", b"flags |= QAOI_TIME_LOST", b"flags |= 0", "with the time lost"),
    "no winter": (
        "qaoi_plan.c",
        b".shifts = ",
        b".shifts = 1 + 0 * ",
        "a change of the wall clock",
    ),
    "no C": ("qaoi.c", b"return quotient;", b"return", "does not compile"),
}


@pytest.mark.parametrize(
    "fault",
    [name if name == "late" else pytest.param(name, marks=pytest.mark.slow) for name in FAULTS],
)
def test_hil_fails_a_faulty_library(fault, bundle_of, tmp_path):
    require("cc")
    name, old, new, complaint = FAULTS[fault]
    folder = edited(bundle_of("airtime"), tmp_path / "bundle", f"c/src/{name}", old, new)
    result = call_qaoi("hil", folder, "--target", "c", "--slots", 15_000, status=1)
    assert complaint in result.output


@pytest.mark.parametrize(
    "options, complaint",
    [
        (["--faults", "all"], "--faults is for qaoi's own node"),
        (["--no-drills"], "--no-drills is for"),
        (["--slots", 0], "--slots 0: give 1 to"),
        (["--seed", -1], "--seed -1"),
    ],
)
def test_hil_refuses_what_it_cannot_play(options, complaint, bundle_of):
    result = call_qaoi("hil", bundle_of("steady").folder, "--target", "c", *options, status=2)
    assert complaint in result.stderr
