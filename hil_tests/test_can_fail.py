"""Wrong tables, wrong firmware and wrong predictions each get a failing verdict."""

import dataclasses
import re
import shlex

import pytest

import qaoi
import qaoi_hil
from qaoi import examples
from qaoi_codegen.bundle import Bundle
from qaoi_codegen.compiler import compile_module
from qaoi_flash import connect, flash
from qaoi_hil.bare import run_bare
from qaoi_hil.board import NoInterpreter, VirtualBoard, find_interpreter
from qaoi_hil.judging import ages
from qaoi_hil.world import lengths
from qaoi_offline.solver.rules import Rules
from support import REFERENCE, call_qaoi

ROCKBLOCK = {"node.radio": "rockblock", "node.modem_sleep_pin": 4, "energy.refill": "steady"}

try:
    find_interpreter()
except NoInterpreter as reason:
    pytest.skip(str(reason), allow_module_level=True)


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    policy = qaoi.solve(qaoi.load(REFERENCE / "geo-pq.toml", ROCKBLOCK))
    return qaoi.build(policy, tmp_path_factory.mktemp("a bundle"))


@pytest.fixture
def board():
    """Always virtual: a real one should not be left with broken firmware."""
    with VirtualBoard() as board:
        yield board


def flash_with(bundle, board, changed_files):
    """Flash the bundle's source, then overwrite some files on the board."""
    flash(bundle, board.port, source=True)
    with connect(board.port) as connection:
        connection.exec("import qaoi_boot, sys; qaoi_boot.activate()")
        folders = connection.eval("sys.path[:2]")
        for name, content in changed_files.items():
            (path,) = [p for p in (f"{f}/{name}" for f in folders) if connection.fs_exists(p)]
            connection.fs_writefile(path, content)


def test_one_wrong_threshold_is_named_and_replayed(bundle, board, tmp_path):
    # The node's first send, with a full bucket, comes one slot late.
    policy = bundle.policy
    slot = int(qaoi.simulate(policy, 40).sent.argmax())
    switches = policy.rules.switches.copy()
    switches[policy.rules.offsets[slot * 10 + 9]] = slot + 2
    rules = Rules(10, policy.rules.offsets, switches)
    wrong = qaoi.build(dataclasses.replace(policy, rules=rules), tmp_path)
    flash(wrong, board.port)

    with pytest.raises(qaoi.CheckFailed, match=f"holds plan {wrong.plan_id}.*qaoi flash"):
        qaoi_hil.run(bundle, board.port)

    claims_to_be = dataclasses.replace(
        bundle, manifest=bundle.manifest.model_copy(update={"plan_id": wrong.plan_id})
    )
    verdict = qaoi_hil.run(claims_to_be, board.port, slots=60)
    assert not verdict.passed
    assert verdict.failures[0] == (
        f"slot {slot}: the node slept, the policy sends (age={slot + 1}, tokens=10)"
    )


def test_a_broken_age_counter_fails_and_the_replay_fails_alike(bundle, board):
    source = bundle.board_files(False)["qaoi_node/schedule.py"]
    broken = source.replace(b"max(self.age + slots, 0)", b"max(self.age + 1, 0)")
    flash_with(bundle, board, {"qaoi_node/schedule.py": broken})
    verdict = qaoi_hil.run(bundle, board.port, slots=100, seed=3)
    assert verdict.mismatches > 0
    assert re.match(r"slot \d+: the node counts age=\d+, not \d+", verdict.failures[0])
    assert verdict.explain() in call_qaoi(*shlex.split(verdict.replay)[1:], status=1).stdout


def test_a_flipped_bit_in_a_table_fails_though_the_node_goes_on_sending(bundle, board):
    page = bytearray(bundle.board_files(False)["qaoi_table.bin"])
    page[len(page) // 2] ^= 1
    flash_with(bundle, board, {"qaoi_table.bin": bytes(page)})
    verdict = qaoi_hil.run(bundle, board.port, slots=60)
    assert "its tables are damaged" in verdict.failures[0]
    assert {message.flags for message in verdict.messages} == {("fallback", "tables_damaged")}


@pytest.fixture
def play_broken(monkeypatch):
    """Plays a bundle with one line of a module changed, and returns what the verdict says."""
    monkeypatch.setattr(ages, "_FEWEST_SIMULATIONS", 20)

    def play(bundle, module, right, wrong, **options):
        name = f"qaoi_node/{module}.py"
        source = bundle.board_files(False)[name].decode()
        assert source.count(right) == 1
        broken = compile_module(source.replace(right, wrong).encode(), name)
        return run_bare(bundle, {f"qaoi_node/{module}.mpy": broken}, **options).explain()

    return play


@pytest.fixture(scope="module")
def gauge(tmp_path_factory):
    values = {"clock.start": "2026-07-24", "clock.horizon": "8d"}
    policy = qaoi.solve(qaoi.load(examples.path_of("river-gauge"), values))
    return qaoi.build(policy, tmp_path_factory.mktemp("gauge"))


# Each is a module, a line in it, what it becomes, and what the verdict must say.
CORRECTS = "        self._disputed_ms, self._heard_ms = 0, network_ms\n"
WAKES = "        return self._slot_at(max(wake_s - 1, now_s)) + 1\n"
HEARS = "            self._set_time(self.keeper.hear(network_ms, self.radio.can_listen))\n"
HAS_RATE = "self._clock.rate_ppm"
AFTER_LEARNING_A_RATE = {
    "listens after each correction": (
        "timekeeper",
        CORRECTS,
        f"{CORRECTS}        if error_ms and self.measured_s:\n            self.state = MISSED\n",
        "too many listens",
    ),
    "sends after each correction": (
        "node",
        HEARS,
        f"{HEARS}            if {HAS_RATE}:\n"
        "                self.keeper.state, self.radio.can_listen = timekeeper.MISSED, False\n",
        "too many sends off the plan",
    ),
    "wakes in every slot": (
        "node",
        WAKES,
        f"        wake_s *= not {HAS_RATE}\n{WAKES}",
        "too many wake-ups",
    ),
    "saves five times at each rest": (
        "node",
        WAKES,
        f"        for _ in range(5 * bool({HAS_RATE})):\n            self._save()\n{WAKES}",
        "too many writes of its state",
    ),
    "stays awake": (
        "node",
        "clock.sleep_until(wake_ms, mode)",
        f"clock.sleep_until(wake_ms, 'awake' if {HAS_RATE} else mode)",
        "too many seconds awake",
    ),
    "oversleeps": (
        "node",
        "clock.sleep_until(wake_ms, mode)",
        f"clock.sleep_until(wake_ms + 60_000 * bool({HAS_RATE}), mode)",
        "too many late wake-ups",
    ),
}


@pytest.mark.parametrize("mutant", AFTER_LEARNING_A_RATE)
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"port": "any"}, id="the shortest default"),
        pytest.param({}, id="default", marks=pytest.mark.slow),
        pytest.param({"slots": 4 * 1440, "drift": 0.01, "wander": 0.002}, id="drift"),
    ],
)
def test_drift_hides_nothing(gauge, play_broken, mutant, options):
    *change, complaint = AFTER_LEARNING_A_RATE[mutant]
    assert complaint in play_broken(gauge, *change, **options)


@pytest.mark.parametrize(("size_bytes", "passes"), [(20, False), (16, False), (9, True)])
def test_a_sensor_whose_readings_cannot_all_be_carried_fails(tmp_path, size_bytes, passes):
    values = {"node.sample_every": "2h", "node.reading_bytes": 8, "energy.rate": "12/day"}
    scenario = qaoi.load(REFERENCE / "contacts-steady.toml", values)
    bundle = qaoi.build(qaoi.solve(scenario), tmp_path / "out")
    (tmp_path / "sensor.py").write_text(f"def read():\n    return bytes({size_bytes})\n")
    verdict = qaoi_hil.run(bundle, slots=1440, drift=0.01, sensor=tmp_path / "sensor.py")
    assert verdict.passed == passes
    assert passes or f"node.reading_bytes = {size_bytes}" in verdict.failures[0]


SEND = "outcome = radio.send(payload, "
MUTANTS = {
    "no session on the fallback": (
        "node",
        SEND,
        "outcome = radio.send(b'' if schedule.on_fallback else payload, ",
        "no session",
    ),
    "no session after a hang": (
        "node",
        SEND,
        "outcome = radio.send(b'' if radio.errors else payload, ",
        "no session",
    ),
    "no watchdog": ("app", "plan.WATCHDOG and", "False and", "never started its watchdog"),
    "no deep sleep": ("clock", 'mode == "deep"', "False", "light sleep in place of deep"),
    "numbers by deliveries": (
        "node",
        "flags, radio.attempts",
        "flags, radio.deliveries",
        "sequence",
    ),
    "counts no delivery": (
        "radio",
        "self.deliveries += outcome.status == DELIVERED",
        "pass",
        "0 deliveries",
    ),
    "ignores the CRC": (
        "store",
        ' or content[-4:] != crc32(content[:-4]).to_bytes(4, "little")',
        "",
        "drill (power-cut|corrupt-state)",
    ),
    "modem on after a failed shutdown": (
        "iridium",
        "finally:\n            self._power",
        "else:\n            self._power",
        "left the modem on",
    ),
    "trusts an empty session": (
        "iridium",
        "not self._has_left(reply)",
        "False",
        "drill modem-restart",
    ),
    "hurries a slow modem": ("iridium", "const(300_000)", "const(25_000)", "drill slow-modem"),
    "takes no pause": ("node", "outcome.pause_s > 0", "False", "in a pause"),
    "rereads a hung sensor": ("node", "self.sensor.is_left_out(for_message)", "False", "just hung"),
    "learns no rate": (
        "timekeeper",
        "if is_expected or not self.measured_s:",
        "if False:",
        "drift.*clock",
    ),
    "waits for the time": ("node", "state != timekeeper.KNOWN", "False", "get the time"),
    "forgets its age": ("schedule", "age_s // plan.SLOT_S", "1", "the node counts age"),
    "refills at a reset": ("schedule", "min(tokens, plan.BUCKET)", "plan.BUCKET", "counts tokens"),
    "earns nothing unseen": (
        "schedule",
        "min(self._unconfirmed_tokens, self._room_tokens)",
        "0",
        "counts tokens",
    ),
    "trusts an unset clock": (
        "timekeeper",
        "self.clock.shift(self._guess_ahead_ms, True)",
        "return",
        "never set",
    ),
    "keeps a wrong time": (
        "timekeeper",
        "clock.correct(error_ms)",
        "pass",
        "the time that it heard",
    ),
    "misdates its reading": (
        "node",
        "radio.attempts, sampled_s,",
        "radio.attempts, 1,",
        "sample time",
    ),
    "crashes": ("radio", "self.attempts += 1", "self.attempts += None", "crashed.*TypeError"),
    "starves the watchdog": ("clock", "self.stretch_watchdog(True)", "pass", "not fed"),
    "no boot window": ("app", "const(20_000)", "const(1)", "no time after its boot"),
    "watchdog at the REPL": (
        "app",
        "_end(keeper, is_watched,",
        "_end(keeper, False,",
        "watchdog running",
    ),
    "stays at the REPL": ("app", "        _restart_later(keeper)\n", "", "stays at the REPL"),
    "keeps trying light sleep": (
        "node",
        "clock.allow_light_sleep(self.resets.light_sleep_works)",
        "pass",
        "drill broken-light-sleep",
    ),
    "needs the time before a session": (
        "iridium",
        "rounds % _SIGNAL_ROUNDS == _FIRST_SIGNAL_ROUND",
        "False",
        "drill no-early-time",
    ),
    "listens without a budget": (
        "time_search",
        "self._debt_s += self._plan.LISTEN_S",
        "pass",
        "dead-antenna.*listens",
    ),
    "no flush": ("iridium", 'b"AT*F"', 'b"AT"', r"without AT\*F"),
    "only status 0": ("iridium", "_LAST_SUCCESS = const(4)", "_LAST_SUCCESS = const(0)", "counts"),
}


@pytest.fixture(scope="module")
def deep_bundle(tmp_path_factory):
    values = ROCKBLOCK | {"node.sleep": "deep", "policy.discount": None, "queries.period": 20}
    policy = qaoi.solve(qaoi.load(REFERENCE / "geo-qapa.toml", values))
    return qaoi.build(policy, tmp_path_factory.mktemp("deep"))


def test_a_node_that_never_sets_its_ds3231_fails(tmp_path, play_broken):
    scenario = qaoi.load(REFERENCE / "geo-pq.toml", {"node.rtc": "ds3231"})
    bundle = qaoi.build(qaoi.solve(scenario), tmp_path)
    change = "clock", "self.reference.set(", "int("
    assert "does not set its DS3231" in play_broken(
        bundle, *change, slots=600, faults="rtc-failure"
    )


def test_each_mutant_still_changes_one_line(deep_bundle):
    files = deep_bundle.board_files(False)
    for name, (module, right, *_) in MUTANTS.items():
        assert files[f"qaoi_node/{module}.py"].decode().count(right) == 1, name


@pytest.mark.slow
@pytest.mark.parametrize("mutant", MUTANTS)
def test_broken_firmware_fails_a_default_test(deep_bundle, play_broken, monkeypatch, mutant):
    *change, complaint = MUTANTS[mutant]
    monkeypatch.setattr(lengths, "_DEFAULT_SLOTS", 400)  # A shorter test only finds less.
    said = play_broken(deep_bundle, *change)
    assert re.search(complaint, said, re.DOTALL), said


def test_a_wrong_prediction_fails(board, tmp_path, monkeypatch):
    monkeypatch.setattr(ages, "_MOST_SIMULATIONS", 500)
    bundle = qaoi.build(qaoi.solve(qaoi.load(REFERENCE / "leo-qapa.toml")), tmp_path)
    predicted = bundle.manifest.predicted
    boast = predicted.model_copy(update={"qaoi": predicted.qaoi - 4})
    manifest = bundle.manifest.model_copy(update={"predicted": boast})
    (tmp_path / "manifest.json").write_bytes(manifest.to_bytes())
    flash(bundle, board.port)
    verdict = qaoi_hil.run(Bundle.open(tmp_path), board.port, slots=4000)
    assert (verdict.passed, verdict.mismatches) == (False, 0)
    assert "the measured age at query" in verdict.failures[0]
