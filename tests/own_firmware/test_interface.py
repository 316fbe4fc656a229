"""What the interface promises, as bounds that follow from the scenario.

These drive the C, as a user's loop would. test_same_decisions.py ties the MicroPython class to it.
"""

import ctypes
import functools
import struct

import pytest

from c_support import STRICT, run, write_files

LOST, DELIVERED, UNKNOWN, UNSENT = range(4)
ON_FALLBACK, TIME_LOST, PLAN_DOUBTED, STATE_LOST = 1, 2, 4, 8
START_S, HOUR_S, DAY_S = 1_784_851_200, 3600, 86_400  # 2026-07-24
BUCKET, TOKEN_S = 6, 3 * HOUR_S  # Of the plan "steady".
RESULTS = {"is_due": ctypes.c_bool, "next_wake": ctypes.c_uint32, "status": ctypes.c_uint8}


class Node:
    def __init__(self, library):
        self.library, self.now_s = library, START_S
        self.state = ctypes.create_string_buffer(64)
        self("start")

    def __call__(self, verb, *argument):
        function = self.library[f"qaoi_{verb}"]
        function.restype = RESULTS.get(verb)
        plan = ctypes.byref(ctypes.c_char.in_dll(self.library, "qaoi_plan"))
        return function(self.state, plan, ctypes.c_uint32(self.now_s), *argument)

    def set_clock(self, true_s):
        self("set_time", ctypes.c_uint32(true_s))
        self.now_s = true_s

    @property
    def tokens(self):
        self("status")
        return struct.unpack_from("i", self.state, 16)[0]

    def send(self, outcome=DELIVERED, times=1):
        for _ in range(times):
            self("spend")
            self("settle", outcome)

    def live(self, span_s, outcome=DELIVERED):
        """The times of its attempts."""
        end_s, times_s = self.now_s + span_s, []
        while self.now_s < end_s:
            if self("is_due"):
                self.send(outcome)
                times_s.append(self.now_s)
            wake_s = self("next_wake")
            assert wake_s > self.now_s
            self.now_s = min(wake_s, end_s)
        return times_s


@pytest.fixture(scope="module")
def node_of(bundle_of, tmp_path_factory):
    @functools.cache
    def library(name):
        folder = tmp_path_factory.mktemp("library")
        write_files(folder, bundle_of(name).c_files)
        sources = sorted(folder.glob("src/*.c"))
        run(["cc", *STRICT, "-shared", "-fPIC", "-Isrc", *sources, "-o", "qaoi.so"], folder)
        return ctypes.CDLL(str(folder / "qaoi.so"))

    return lambda name="steady": Node(library(name))


@pytest.fixture
def node(node_of):
    return node_of()


def test_an_alarm_runs_into_debt_and_the_plan_waits_until_it_is_paid(node):
    node.send(times=BUCKET + 4)
    assert node.tokens == -4
    times_s = node.live(3 * DAY_S)
    assert times_s[0] >= START_S + 5 * TOKEN_S
    assert 10 < len(times_s) <= 3 * 8 - 4


def test_an_attempt_that_a_reset_left_unsettled_is_paid_for_and_not_repeated(node):
    while not node("is_due"):
        node.now_s = node("next_wake")
    node("spend")
    node.now_s += 59
    assert (node("is_due"), node.tokens) == (False, BUCKET - 1)


@pytest.mark.parametrize(
    "outcome, cost", [(DELIVERED, 1), (LOST, 0), (UNKNOWN, 1), (UNSENT, 0), (77, 1)]
)
@pytest.mark.parametrize("verbs", [("spend", "settle"), ("settle",)])
def test_where_losses_are_free_only_what_may_have_arrived_costs(verbs, outcome, cost, node_of):
    node = node_of("airtime")
    node.send()
    for verb in verbs * 2:
        node(verb, outcome)
    assert node.tokens == 2 - 2 * cost


def test_tokens_come_steadily_until_a_harvest_is_reported(node):
    node.send(times=BUCKET)
    node.now_s += 2 * TOKEN_S
    assert node.tokens == 2
    node("harvest", 0)
    node.now_s += DAY_S
    assert node.tokens == 2
    node("harvest", 3)
    assert node.tokens == 5
    node("harvest", 65_535)
    assert node.tokens == BUCKET


@pytest.mark.parametrize("back_s", [60, TOKEN_S, 2 * DAY_S, 400 * DAY_S, START_S])
def test_a_clock_that_goes_back_and_returns_earns_nothing(back_s, node):
    node.send(times=BUCKET)
    for _ in range(5):
        node.now_s -= back_s
        assert node.tokens <= 0
        node.now_s += back_s
        assert node.tokens == 0


def test_a_clock_that_stays_back_silences_the_node_for_a_bucket_at_most(node):
    node.send(times=BUCKET)
    node.now_s = 946_684_800  # An RTC that starts again in 2000.
    assert len(node.live(BUCKET * TOKEN_S)) == 0
    assert 0 < len(node.live(2 * DAY_S)) <= 16


def test_every_flipped_bit_of_the_state_empties_the_bucket(node):
    whole = node.state.raw
    flipped = [int.from_bytes(whole, "little") ^ 1 << bit for bit in range(48 * 8)]
    for damaged in [bytes(64), b"\xff" * 64, *(each.to_bytes(64, "little") for each in flipped)]:
        node.state.raw = damaged
        assert (node("is_due"), node.tokens, node("status")) == (False, 0, STATE_LOST)
    assert 0 < len(node.live(DAY_S)) <= 8
    assert node("status") == 0


@pytest.mark.parametrize("spent, tokens", [(0, 0), (5, -2)])
def test_another_plans_state_leaves_its_debt_but_no_tokens(spent, tokens, node, node_of):
    other = node_of("airtime")
    other.send(times=spent)
    node.state.raw, node.now_s = other.state.raw, START_S + DAY_S
    assert node.tokens == tokens


def test_without_the_time_the_budget_holds_however_often_that_is_said(node):
    node.send(times=BUCKET)
    node.now_s, sent = 0, 0
    for _ in range(48):
        node("lose_time")
        sent += len(node.live(HOUR_S))
    assert 8 < sent <= 16
    assert node("status") == ON_FALLBACK | TIME_LOST


def test_a_clock_that_leaps_while_the_time_is_lost_earns_nothing(node):
    node.send(times=BUCKET)
    for node.now_s in (0, START_S, 5, 2**32 - 1, 0):
        node("lose_time")
        assert node.tokens == 0


def test_time_that_passed_unseen_earns_once_the_clock_is_set(node):
    node.now_s += 1
    node.send(times=BUCKET)
    node.now_s = 0
    node("lose_time")
    node.set_clock(START_S + 4 * TOKEN_S)
    assert (node.tokens, node("status")) == (4, 0)


def test_unseen_time_cannot_refill_a_bucket_that_was_full_when_it_passed(node):
    node.now_s += 60
    node("lose_time")
    node.send(times=4)
    node.set_clock(START_S + 2 * DAY_S)
    assert node.tokens == BUCKET - 4


def test_a_lost_state_earns_nothing_by_the_years_that_its_clock_was_wrong(node):
    node.state.raw, node.now_s = bytes(64), 0
    node("lose_time")
    node.now_s = 30
    node.set_clock(START_S)
    assert node.tokens == 0


@pytest.mark.parametrize("is_lost", [False, True], ids=["kept", "lost in each sleep"])
def test_a_clock_that_is_set_at_every_wake_changes_no_decision(is_lost, node_of):
    node, times_s = node_of("airtime"), []
    node.set_clock(START_S)
    while (true_s := node.now_s) < START_S + 6 * DAY_S:
        if is_lost:
            node.now_s = 0
            node("lose_time")
        node.set_clock(true_s)
        if node("is_due"):
            node.send(LOST)
            times_s.append(true_s)
        node.now_s = node("next_wake")
    assert times_s == node_of("airtime").live(6 * DAY_S, LOST)


@pytest.mark.parametrize("error_s", [-9, 9])
def test_a_correction_during_an_attempt_neither_repeats_it_nor_delays_the_retry(error_s, node_of):
    node, twin = node_of("airtime"), node_of("airtime")
    for each in (node, twin):
        each.now_s = each("next_wake") + 20
        each("spend")
    node.set_clock(node.now_s + error_s)
    for each in (node, twin):
        each("settle", LOST)
    retry_s = twin("next_wake")
    assert retry_s == twin.now_s + 40
    assert node("next_wake") == retry_s
    assert node.live(retry_s + 1 - node.now_s) == [retry_s]


def test_a_dead_antenna_is_noticed_and_so_is_its_repair(node_of):
    node = node_of("stationary")
    node.live(DAY_S, LOST)
    assert node("status") & PLAN_DOUBTED
    node.live(DAY_S, DELIVERED)
    assert node("status") == 0


def test_free_failures_keep_to_their_budget(node_of, bundle_of):
    guard = bundle_of("airtime").manifest.safeguards
    attempts = len(node_of("airtime").live(30 * DAY_S, LOST))
    assert 30 * DAY_S / guard.failure_s / 2 < attempts
    assert attempts <= (30 * DAY_S + guard.strain_limit_s) / guard.failure_s + 1


@pytest.mark.parametrize("now_s", [0, 59, 2**31 - 1, 2**31, 2**32 - 100])
def test_the_next_wake_is_later_at_the_ends_of_time(now_s, node):
    node.now_s = now_s
    assert node("next_wake") > now_s
