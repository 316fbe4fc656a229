"""Wrong tables, wrong firmware and wrong predictions each get a failing verdict."""

import dataclasses
import re
import shlex

import pytest

import qaoi
import qaoi_hil
from qaoi_codegen.bundle import Bundle
from qaoi_codegen.compiler import compile_module
from qaoi_flash import connect, flash
from qaoi_hil.board import NoInterpreter, VirtualBoard
from qaoi_hil.judging import confidence
from qaoi_hil.world import lengths
from qaoi_offline.solver.rules import Rules
from support import REFERENCE, run_qaoi

ROCKBLOCK = {"node.radio": "rockblock", "node.modem_sleep_pin": 4, "energy.refill": "steady"}


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    policy = qaoi.solve(qaoi.load(REFERENCE / "geo-pq.toml", ROCKBLOCK))
    return qaoi.build(policy, tmp_path_factory.mktemp("a bundle"))


@pytest.fixture
def board():
    """Always virtual: a real one should not be left with broken firmware."""
    try:
        unpowered = VirtualBoard()
    except NoInterpreter as reason:
        pytest.skip(str(reason))
    with unpowered as board:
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
    source = bundle.board_files(False)["qaoi_node/scheduler.py"]
    broken = source.replace(b"self.age = min(self.age + slots,", b"self.age = min(self.age + 1,")
    flash_with(bundle, board, {"qaoi_node/scheduler.py": broken})
    verdict = qaoi_hil.run(bundle, board.port, slots=100, seed=3)
    assert verdict.mismatches > 0
    assert re.match(r"slot \d+: .*the node counts age=\d+.*\(age=\d+, tokens=", verdict.failures[0])
    assert verdict.explain() in run_qaoi(*shlex.split(verdict.replay)[1:], status=1).stdout


def test_a_flipped_bit_in_a_table_fails_though_the_node_goes_on_sending(bundle, board):
    page = bytearray(bundle.board_files(False)["qaoi_table.bin"])
    page[len(page) // 2] ^= 1
    flash_with(bundle, board, {"qaoi_table.bin": bytes(page)})
    verdict = qaoi_hil.run(bundle, board.port, slots=60)
    assert "its tables are damaged" in verdict.failures[0]
    assert {message.flags for message in verdict.messages} == {("fallback", "tables_damaged")}


SEND = "delivered, pause_s = self._send("
# Each is a module, a line in it, what it becomes, and what a test with no options must say.
MUTANTS = {
    "no session on the fallback": (
        "node",
        SEND,
        f"{SEND}b'' if scheduler.on_fallback else ",
        "no session",
    ),
    "no session while lost": (
        "node",
        SEND,
        f"{SEND}b'' if scheduler.time_lost else ",
        "no session",
    ),
    "no session after a hang": (
        "node",
        SEND,
        f"{SEND}b'' if saved.radio_errors else ",
        "no session",
    ),
    "no session after 20": ("node", SEND, f"{SEND}b'' if saved.attempts > 20 else ", "no session"),
    "no watchdog": ("app", "plan.WATCHDOG and", "False and", "never started its watchdog"),
    "no sleep": ("node", "self._guard_ms, mode)", "self._guard_ms, 'awake')", "stayed awake"),
    "no deep sleep": ("clock", 'mode == "deep"', "False", "took a light sleep"),
    "wakes in each slot": (
        "node",
        "scheduler.next_chance()",
        "scheduler.slot + 1",
        "nothing to do",
    ),
    "writes at each wake": ("node", "if self._keeper.needs_anchor:", "if True:", "to flash"),
    "numbers by deliveries": (
        "node",
        "flags, self.state.attempts",
        "flags, self.state.deliveries",
        "sequence",
    ),
    "counts no delivery": ("node", "saved.deliveries += 1", "pass", "0 deliveries"),
    "ignores the CRC": (
        "state",
        " or content[-4:] != _seal(content[:-4])",
        "",
        "drill corrupt-state",
    ),
    "modem on after a failed shutdown": (
        "iridium",
        "finally:\n            self._power",
        "else:\n            self._power",
        "left the modem on",
    ),
}
SLOWER_MUTANTS = {
    "trusts an empty session": ("iridium", "not self._has_left()", "False", "drill modem-restart"),
    "hurries a slow modem": ("iridium", "const(300_000)", "const(25_000)", "drill slow-modem"),
    "takes no pause": ("caution", "min(pause_s, _LONGEST_PAUSE_S)", "0", "in a pause"),
    "rereads a hung sensor": ("node", "if saved.sensor_skips and", "if False and", "just hung"),
    "learns no rate": ("timekeeper", "self._learn(span_ms)", "pass", "steady-drift.*clock"),
    "waits for the time": ("caution", "scheduler.seek_tokens = 1\n", "pass\n", "get the time"),
    "forgets its age": ("node", "saved.age_s // plan.SLOT_S", "1", "the node counts age"),
    "refills at a reset": (
        "node",
        "saved.tokens, time_lost",
        "plan.BUCKET, time_lost",
        "counts age",
    ),
    "trusts an unset clock": (
        "timekeeper",
        "self.clock.is_lost or went_back",
        "False",
        "never set",
    ),
    "keeps a wrong time": ("timekeeper", "clock.shift(error_ms, False)", "pass", "drill power-cut"),
    "misdates its reading": ("node", "reading, sampled_ms // 1000)", "reading, 1)", "sample time"),
    "crashes": ("node", "saved.attempts += 1", "saved.attempts += None", "crashed.*TypeError"),
    "starves the watchdog": ("clock", "self.stretch_watchdog(True)", "pass", "not fed"),
    "no boot window": ("app", "const(20_000)", "const(1)", "no time after its boot"),
    "watchdog at the REPL": (
        "app",
        "_end(keeper, is_watched,",
        "_end(keeper, False,",
        "watchdog running",
    ),
    "no flush": ("iridium", 'b"AT*F"', 'b"AT"', r"without AT\*F"),
    "only status 0": ("iridium", "_LAST_SUCCESS = const(4)", "_LAST_SUCCESS = const(0)", "counts"),
}


@pytest.fixture(scope="module")
def deep_bundle(tmp_path_factory):
    values = ROCKBLOCK | {"node.sleep": "deep", "policy.discount": None, "queries.period": 20}
    policy = qaoi.solve(qaoi.load(REFERENCE / "geo-qapa.toml", values))
    return qaoi.build(policy, tmp_path_factory.mktemp("deep"))


@pytest.mark.parametrize(
    "mutant", [*MUTANTS, *(pytest.param(each, marks=pytest.mark.slow) for each in SLOWER_MUTANTS)]
)
def test_broken_firmware_fails_a_default_test(deep_bundle, board, monkeypatch, mutant):
    module, right, wrong, complaint = (MUTANTS | SLOWER_MUTANTS)[mutant]
    monkeypatch.setattr(lengths, "_DEFAULT_SLOTS", 400)  # A shorter test only finds less.
    monkeypatch.setattr(confidence, "_FEWEST_SIMULATIONS", 20)
    name = f"qaoi_node/{module}.py"
    source = deep_bundle.board_files(False)[name].decode()
    assert source.count(right) == 1
    broken = compile_module(source.replace(right, wrong).encode(), name)
    files = dict(deep_bundle._files) | {f"compiled/qaoi_node/{module}.mpy": broken}
    flash(dataclasses.replace(deep_bundle, _files=files), board.port)
    verdict = qaoi_hil.run(deep_bundle, board.port)
    assert not verdict.passed
    assert re.search(complaint, verdict.explain(), re.DOTALL), verdict.explain()


def test_a_wrong_prediction_fails(board, tmp_path, monkeypatch):
    monkeypatch.setattr(confidence, "_MOST_SIMULATIONS", 500)
    bundle = qaoi.build(qaoi.solve(qaoi.load(REFERENCE / "leo-qapa.toml")), tmp_path)
    predicted = bundle.manifest.predicted
    boast = predicted.model_copy(update={"qaoi": predicted.qaoi - 4})
    manifest = bundle.manifest.model_copy(update={"predicted": boast})
    (tmp_path / "manifest.json").write_bytes(manifest.to_bytes())
    flash(bundle, board.port)
    verdict = qaoi_hil.run(Bundle.open(tmp_path), board.port, slots=4000)
    assert (verdict.passed, verdict.mismatches) == (False, 0)
    assert "the measured age at query" in verdict.failures[0]
