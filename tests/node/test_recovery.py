"""The whole node recovers from a lost time, a stray Ctrl-C and parts that reset it."""

import textwrap

import pytest

import qaoi

START_S = 1_784_851_200  # The reference calendar brings 8 tokens a day, into a bucket of 6.
HOUR_S, DAY_S, BUCKET = 3600, 86_400, 6
PRELUDE = f"""
from fake_board import DS3231, Sensor
from qaoi_node.status import report
from qaoi_node.store import Store
board.start({START_S})

def cut_power(seconds):
    board.now_ms += seconds * 1000
    board.rtc_ms, board.cause, board.backup = 946_684_800_000, board.PWRON_RESET, b""

def drain():
    "Leaves no token, shortly before 06:00."
    board.live({6 * HOUR_S - 30}, radio=Radio(False))
    saved = Store()
    saved.sections[0][3] = 0
    saved.save({{}})
    assert report()["tokens"] == 0
"""


@pytest.fixture
def run(bench):
    def run(script, name="contacts-steady", **settings):
        run.board = bench(name, **settings)
        return run.board.run(PRELUDE + textwrap.dedent(script))

    return run


def test_a_node_without_time_or_tokens_listens_and_earns_the_time_that_passed_unseen(run):
    found, sent, listens = run(f"""
        drain()
        cut_power({12 * HOUR_S + 60})
        radio = ListeningRadio()
        board.live(300, radio=radio)
        print((report(), radio.sent, len(radio.listened_s)))
    """)
    assert (found["time_lost"], found["tokens"], sent, listens) == (False, 5, [], 2)


@pytest.mark.parametrize("wrong_s", [DAY_S, -DAY_S, 4000 * DAY_S])
def test_a_false_time_earns_nothing(run, wrong_s):
    while_false, afterwards = run(f"""
        drain()
        cut_power(600)
        radio = ListeningRadio()
        radio.wrong_ms = [{wrong_s * 1000}]
        radio.has_sky = lambda: bool(radio.wrong_ms)
        board.live(1800, radio=radio)
        while_false = report()["tokens"] + len(radio.sent)
        radio.has_sky = lambda: True
        board.cause = board.SOFT_RESET
        board.live(900, radio=radio)
        print((while_false, report()["tokens"] + len(radio.sent)))
    """)
    assert while_false <= 1  # The one that is due at 06:00.
    assert afterwards == 1


@pytest.mark.parametrize("life_s", [20 * DAY_S, 2 * HOUR_S], ids=["one life", "often cut"])
def test_a_dead_antenna_is_listened_to_within_its_budget(run, life_s):
    listens, attempts, slept_ms = run(
        f"""
        radio = ListeningRadio(lambda: False)
        for _ in range({20 * DAY_S // life_s}):
            cut_power(0)
            board.live({life_s}, radio=radio)
        print((len(radio.listened_s), len(radio.sent), board.slept_ms["deep"]))
        """,
        node__sleep="deep",
    )
    assert 60 + 20 * 4 < listens <= 60 + 20 * 8
    assert attempts <= BUCKET + 20 * 8
    assert slept_ms > 0.95 * 20 * DAY_S * 1000


def test_a_clock_that_jumps_in_deep_sleep_is_found_by_the_first_miss(run):
    error_s = run(
        f"""
        radio = ListeningRadio()
        board.live({HOUR_S}, radio=radio)
        board.rtc_ms, board.cause = board.rtc_ms + 1_000_000, board.DEEPSLEEP_RESET
        # Only listening finds the network.
        radio.send = lambda *_: setattr(radio, "has_sky", lambda: False)
        radio.listen = lambda _: setattr(radio, "has_sky", lambda: True)
        board.live({6 * HOUR_S}, radio=radio)
        print(report()["unix_s"] - board.now_ms // 1000)
        """,
        node__sleep="deep",
    )
    assert abs(error_s) <= 2


@pytest.mark.parametrize(
    ("drift_ppm", "jump_ms"), [(-100_000, 0), (-60_000, 0), (100_000, 0), (0, 3_600_000)]
)
def test_a_ds3231_that_runs_is_believed_over_the_sleep_clock(run, drift_ppm, jump_ms):
    sent = run(
        f"""
        board.i2c, board.drift_ppm, radio = DS3231(), {drift_ppm}, Radio()
        sleep = board._deepsleep
        def jumping(span_ms):
            board.rtc_ms += {jump_ms} * (span_ms > 3_600_000)
            sleep(span_ms)
        board._deepsleep = jumping
        board.live({2 * DAY_S}, radio=radio, sensor=Sensor())
        print(radio.sent)
        """,
        node__sleep="deep",
        node__rtc="ds3231",
    )
    policy, age, tokens, expected = run.board.bundle.policy, 0, BUCKET, []
    for slot in range(1, 2 * 1440):
        age, tokens = age + 1, min(tokens + (slot % 180 == 0), BUCKET)
        if tokens and policy.sends(age, tokens, slot=slot):
            age, tokens, expected = 0, tokens - 1, [*expected, slot]
    assert [(unix_s - START_S) // 60 for unix_s, _ in sent] == expected


@pytest.mark.parametrize("platform", ["esp32", "rp2"])
def test_a_ctrl_c_that_nothing_follows_ends_in_a_reset_that_keeps_the_time(run, platform):
    period_ms, last_call, found = run(f"""
        import micropython
        board.start({START_S}, "{platform}")
        board.run(60, radio=Radio())
        def interrupt(span_ms):
            del board.sleep_ms
            raise KeyboardInterrupt
        board.sleep_ms = interrupt
        try:
            board.run(60, radio=Radio())
        except KeyboardInterrupt:
            board.stop_ms = 1 << 62
        period_ms, callback = board.timer
        board.wait(period_ms)
        board.reset = lambda: board.calls.append("reset")
        callback(None)
        for _ in range(9):
            pass  # The scheduled call runs here.
        if "{platform}" == "rp2":
            board.rtc_ms, board.cause = 1_609_459_200_000, board.WDT_RESET
        print((period_ms, board.calls[-1], report()))
    """)
    assert (period_ms + 30_000 <= 300_000, last_call) == (True, "reset")
    assert (found["time_lost"], found["unix_s"]) == (False, START_S + 60 + period_ms // 1000)


@pytest.mark.parametrize("sleep", ["deep", "light"])
@pytest.mark.parametrize(
    "fault",
    [
        "raise Reset(board.WDT_RESET)",
        "raise Reset(board.HARD_RESET)",
        "raise OSError(5)",
        "board.wait(span_ms) if span_ms < 2000 else bite()",
    ],
    ids=["watchdog", "panic", "error", "only when long"],
)
def test_broken_light_sleep_leaves_a_node_that_sends_and_sleeps(run, sleep, fault):
    sent, deep_ms, found = run(
        f"""
        def bite():
            raise Reset(board.WDT_RESET)
        def lightsleep(span_ms):
            {fault}
        board.lightsleep, radio = lightsleep, Radio()
        board.live({3 * DAY_S}, radio=radio, sensor=Sensor())
        print((radio.sent, board.slept_ms["deep"], report()))
        """,
        node__sleep=sleep,
    )
    assert [qaoi.decode(payload).reading for _, payload in sent] == [b"ok"] * len(sent)
    assert len(sent) >= 12
    assert deep_ms > 0.99 * 3 * DAY_S * 1000
    assert found["sensor_errors"] == 0


def test_light_sleep_that_was_given_up_is_tried_again(run):
    works = run(
        f"""
        def lightsleep(span_ms):
            raise Reset(board.WDT_RESET)
        board.lightsleep = lightsleep
        board.live({HOUR_S}, radio=Radio())
        before = report()["light_sleep_works"]
        del board.lightsleep
        board.live({DAY_S}, radio=Radio())
        print((before, report()["light_sleep_works"], board.slept_ms["light"] > 0))
        """,
        "geo-pq",
        energy__refill="steady",
    )
    assert works == (False, True, True)


@pytest.mark.parametrize("loses_time", [False, True])
def test_a_modem_that_browns_the_board_out_is_rested_until_the_battery_recovers(run, loses_time):
    brown_outs, slept_ms, delivered, found = run(
        f"""
        class Heavy(ListeningRadio):
            brown_outs = 0
            def load(self):
                if board.now_ms < {(START_S + DAY_S) * 1000}:
                    self.brown_outs += 1
                    if {loses_time}:
                        cut_power(1)
                    raise Reset(board.PWRON_RESET)
            def send(self, payload, time_left_ms):
                return self.load() or super().send(payload, time_left_ms)
            def listen(self, time_left_ms):
                self.load()
        radio = Heavy()
        board.live({2 * DAY_S}, radio=radio, sensor=Sensor())
        print((radio.brown_outs, sum(board.slept_ms.values()), len(radio.sent), report()))
        """,
        "geo-pq",
        energy__refill="steady",
        node__sleep="deep",
    )
    assert 5 <= brown_outs <= 12  # Of 144 tokens.
    assert slept_ms > 0.97 * 2 * DAY_S * 1000
    assert delivered > 50
    assert (found["sensor_errors"], found["time_lost"]) == (0, False)


NO_WRITES = """
        import builtins
        real_open = open
        def full(name, mode):
            if "r" not in mode:
                raise OSError(28)
            return real_open(name, mode)
        builtins.open = full
"""


def test_a_flash_that_takes_no_write_leaves_a_node_that_sends_and_sleeps_deeply(run):
    sent, deep_ms = run(
        f"""
        board.live(60, radio=Radio())
        {NO_WRITES}
        radio = Radio(False)
        board.live({4 * DAY_S}, radio=radio)
        print((len(radio.sent), board.slept_ms["deep"]))
        """,
        node__sleep="deep",
    )
    assert 4 * 8 - BUCKET <= sent <= 4 * 8
    assert deep_ms > 0.97 * 4 * DAY_S * 1000


def test_rtc_memory_is_given_back_once_the_flash_works_again(run):
    script = f"""
        {NO_WRITES}
        board.live({HOUR_S}, radio=Radio())
        held, builtins.open = bool(board.backup), real_open
        board.live({DAY_S}, radio=Radio())
        print((held, board.backup))
    """
    assert run(script, node__sleep="deep") == (True, b"")


def test_the_users_own_rtc_memory_is_left_alone(run):
    script = f"""
        {NO_WRITES}
        board.backup, radio = b"the user's", Radio()
        board.live({DAY_S}, radio=radio)
        print((board.backup, board.slept_ms["deep"], len(radio.sent) > 2))
    """
    assert run(script, node__sleep="deep") == (b"the user's", 0, True)


def test_power_cuts_on_a_flash_that_takes_no_write_do_not_earn_the_same_time_again(run):
    sent = run(f"""
        drain()
        {NO_WRITES}
        radio = ListeningRadio()
        radio.delivers = False
        for _ in range(8):
            cut_power({4 * HOUR_S})
            board.live({2 * HOUR_S}, radio=radio)
        print(len(radio.sent))
    """)
    assert sent <= 8


def test_a_wake_for_a_timed_reading_does_not_search_the_tables_again(run):
    searches, attempts = run(
        f"""
        from qaoi_node.schedule import Schedule
        searches, search, radio = [], Schedule.next_wake, Radio()
        Schedule.next_wake = lambda *arguments: searches.append(1) or search(*arguments)
        board.live({2 * DAY_S}, radio=radio, sensor=Sensor())
        print((len(searches), len(radio.sent)))
        """,
        node__sample_every="1h",
    )
    assert searches == attempts + 1


def test_status_counts_the_readings_that_were_dropped(run):
    script = f"""
        radio = Radio()
        radio.read = lambda: bytes(20)
        board.live({DAY_S}, radio=radio, sensor=radio)
        print(report()["readings_dropped"])
    """
    assert run(script, node__sample_every="1h") == 24


@pytest.mark.parametrize("drift_ppm", [-20_000, 20_000])
def test_a_radio_that_cannot_listen_learns_the_rate_from_its_attempts(run, drift_ppm):
    sent = run(f"""
        board.drift_ppm, radio = {drift_ppm}, Radio()
        radio.unix_time_ms = lambda near_ms: board.now_ms
        board.live({DAY_S}, radio=radio)
        print([(at_s, int.from_bytes(payload[4:8], "big")) for at_s, payload in radio.sent])
    """)
    assert abs(sent[0][1] - sent[0][0]) > 90
    assert all(abs(own_s - true_s) <= 2 for true_s, own_s in sent[6:])


def test_without_a_downlink_the_name_received_is_the_users_own(run):
    script = f"""
        radio = Radio()
        radio.received = []
        board.live({DAY_S}, radio=radio)
        print((report()["radio_errors"], len(radio.sent) > 0))
    """
    assert run(script) == (0, True)
