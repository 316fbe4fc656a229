"""A new plan arrives by downlink while the harness plays the gateway, and is then judged."""

import csv
import functools
import json
import tomllib
from datetime import datetime

import pytest

import qaoi
from field_support import VALLEY, under
from qaoi_codegen.compiler import compile_module
from qaoi_flash import connect, flash
from qaoi_hil.bare import run_bare
from qaoi_hil.board import NoInterpreter, VirtualBoard, find_interpreter
from qaoi_offline.base.errors import InputError
from support import REFERENCE, call_qaoi

try:
    find_interpreter()
except NoInterpreter as reason:
    pytest.skip(str(reason), allow_module_level=True)

ROCKBLOCK = {"node.radio": "rockblock", "node.modem_sleep_pin": 4}
NEW = {"queries.period": "4h"}
TIMER = {"node.sample_every": "1h", "node.credits": 2}
# Plans without dates, of which an update is one part.
LEO, LEO_NEW = {"name": "leo-qapa"}, {"name": "leo-qapa", "queries.period": 20}


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    @functools.cache
    def build(name="contacts-steady", **values):
        scenario = qaoi.load(REFERENCE / f"{name}.toml", {"node.downlink": True} | values)
        return qaoi.build(qaoi.solve(scenario), tmp_path_factory.mktemp("bundle"))

    return build


def passing(*arguments, **options):
    verdict = run_bare(*arguments, **options)
    assert verdict.passed, verdict.explain()
    return verdict


def test_a_node_with_a_downlink_ignores_forgeries_and_says_so(build):
    verdict = passing(build(**LEO, **ROCKBLOCK), slots=300, faults="forgery", seed=1)
    assert verdict.update is None
    assert {each.update.plan for each in verdict.messages} == {verdict.plan_id[:6]}
    assert 0 < verdict.messages[-1].update.ignored <= verdict.faults["forgery"]


def test_each_slot_is_judged_by_the_plan_then_in_force(build, tmp_path):
    new = build(**NEW, **TIMER)
    verdict = passing(build(), update=new, slots=5000, trace=tmp_path / "trace.csv")
    update = verdict.to_json()["update"]
    assert (update["state"], update["messages"]) == ("done", update["parts"])
    assert 5 * update["parts"] - 5 < update["credits"] <= 1.2 * new.manifest.table_bytes / 50 + 10
    with (tmp_path / "trace.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [int(row["slot"]) for row in rows] == list(range(5001))
    for row in rows:
        hours = 4 if row["time"] > update["took_over_at"] else 6
        assert row["slot"] == "0" or int(row["query"]) == (int(row["slot"]) % (60 * hours) == 0)
    hours = sum(row["time"] > update["took_over_at"] for row in rows) // 60
    assert verdict.readings.taken == pytest.approx(hours, abs=2)


def test_an_update_can_change_the_slot(build):
    verdict = passing(build(), update=build(**{"clock.slot": "5min"}), slots=3000)
    assert (verdict.slot_s, verdict.update.slot_s, verdict.update.state) == (60, 300, "done")


def test_a_plan_that_never_delivers_is_given_up(build):
    verdict = passing(build(**LEO), update=build(**LEO_NEW), faults="dead-plan", slots=3300)
    assert verdict.update.took_over_at < verdict.update.went_back_at
    assert verdict.update.state == verdict.messages[-1].update.phase == "went_back"


@pytest.mark.slow
def test_it_is_not_sent_again_when_the_node_forgets_that(build):
    old, new = build(**LEO), build(**LEO_NEW)
    verdict = passing(old, update=new, faults="dead-plan,corrupt-state", slots=9000)
    phases = [each.update.phase for each in verdict.messages]
    assert "went_back" in phases
    assert (phases[-1], verdict.update.state, verdict.update.messages) == ("idle", "went_back", 1)


def test_a_test_that_ends_before_the_update_fails(build):
    verdict = run_bare(build(), update=build(**NEW), slots=500)
    assert verdict.update.took_over_at is None
    assert "play more slots" in verdict.explain()
    assert f"--update {build(**NEW).folder}" in verdict.replay


def test_what_cannot_be_played_is_refused(build):
    with pytest.raises(InputError, match="lost-part: this fault needs --update"):
        run_bare(build(), faults="lost-part")
    with pytest.raises(InputError, match="wiring cannot change"):
        run_bare(build(**LEO), update=build(**LEO, **ROCKBLOCK))


@pytest.mark.parametrize(
    ("module", "right", "wrong", "faults", "complaint"),
    [
        ("parts", "digest[:TAG_BYTES] != part[-TAG_BYTES:]", "False", "forgery", "did not send"),
        ("downlink", "self.ignored += 1", "pass", "forgery", "ignored messages"),
        ("downlink", "now_s >= self.due_s and", "False and", "dead-plan", "keeps a new plan"),
        ("downlink", "if plan_delivered and", "if False and", (), "as on_trial, not idle"),
        ("iridium_mailbox", 'byte not in (None, b"K")', "False", (), "answered AT*F"),
    ],
)
def test_wrong_firmware_fails(build, module, right, wrong, faults, complaint):
    wiring = ROCKBLOCK if module == "iridium_mailbox" else {}
    old, path = build(**LEO, **wiring), f"qaoi_node/{module}"
    source = old.board_files(compiled=False)[f"{path}.py"].decode()
    assert right in source
    if faults == "dead-plan":  # Doubt alone would send it back too.
        source = source.replace("or schedule.is_doubted", "")
    changed = {f"{path}.mpy": compile_module(source.replace(right, wrong).encode(), module)}
    slots = 4000 if faults == "dead-plan" else 200
    new = build(**LEO_NEW, **wiring)
    verdict = run_bare(old, changed, update=new, faults=faults, slots=slots)
    assert complaint in verdict.explain()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chip", "old", "new", "slots"),
    [
        ("esp32", ROCKBLOCK | TIMER | {"node.sleep": "deep"}, {"energy.bucket": 3}, 12_000),
        ("rp2", {}, TIMER, None),
    ],
)
def test_the_update_arrives_under_all_faults(build, chip, old, new, slots):
    new = build(**old | NEW | new)
    verdict = passing(build(**old), update=new, faults="all", chip=chip, slots=slots)
    assert all(verdict.faults[name] for name in ("lost-part", "expired-queue", "forgery", "replay"))
    assert verdict.update.messages > verdict.update.parts
    assert new.plan_id.startswith(verdict.messages[-1].update.plan)


_FILES = """
import binascii, os
def show(folder):
    for name, kind, *_ in sorted(os.ilistdir(folder)):
        if kind == 0x4000:
            show(folder + "/" + name)
        else:
            with open(folder + "/" + name, "rb") as file:
                print(folder, name, binascii.crc32(file.read()))
show("qaoi")
print(binascii.hexlify(open("qaoi_key", "rb").read()), sorted(os.listdir()))
"""


@pytest.mark.slow
def test_a_plan_for_25_degrees_is_mended_over_the_air(tmp_path, monkeypatch):
    monkeypatch.setenv("QAOI_KEYS", str(tmp_path / "keys"))
    monkeypatch.chdir(tmp_path)
    site = VALLEY + '[node]\nradio = "rockblock"\ndownlink = true\n'
    (tmp_path / "site.toml").write_text(site)

    def ask(*arguments):
        return json.loads(call_qaoi(*arguments, "--json").stdout)

    old = qaoi.build(qaoi.solve(qaoi.load("site.toml", {"channel.min_elevation": 25})), "old")
    with VirtualBoard() as board:
        flash(old, board.port)
        with connect(board.port) as connection:
            files = connection.exec(_FILES)
        fly = "hil", "old", "--port", board.port, "--truth", "site.toml", "--log", "log.csv"
        before = ask(*fly, "--slots", 30 * 1440)
        channel = tomllib.loads(ask("field", "old", "log.csv")["modems"][0]["fit"]["lines"])
        dates = {"clock.start": datetime.fromisoformat("2026-08-23T00:00Z")}
        fitted = {f"channel.{key}": value for key, value in channel["channel"].items()}
        new = qaoi.build(qaoi.solve(qaoi.load("site.toml", dates | fitted)), "new")
        update = ask(*fly, "--update", "new", "--slots", 59 * 1440)["update"]
        with connect(board.port) as connection:
            assert connection.exec(_FILES) == files

    truth = qaoi.load("site.toml", dates)
    best = qaoi.solve(truth).metrics.qaoi
    assert update["state"] == "done"
    assert update["credits"] <= 1.2 * new.manifest.table_bytes / 50 + 10
    assert update["predicted_qaoi"] == pytest.approx(under(new.policy, truth).metrics.qaoi)
    assert update["predicted_qaoi"] < 1.15 * best < before["qaoi"] / 2
    assert update["qaoi"] < before["qaoi"] / 2

    (modem,) = ask("field", "new", "log.csv")["modems"]
    assert [each["compared"] for each in modem["plans"]] == [False, True]
    assert modem["qaoi"] == pytest.approx(update["qaoi"], rel=0.1)
    assert modem["downlink_credits"] == update["credits"]
