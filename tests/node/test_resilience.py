"""What keeps the node from falling silent: hung sensors, lost time, wrong plans, dead antennas."""

import itertools

import pytest

import qaoi

START_S = 1_784_851_200
DAY_S = 86_400
STATUS = "from qaoi_node.status import report"


def test_after_a_hang_the_sensor_is_left_out_ever_longer_and_tried_again(bench):
    payloads, found = bench("geo-pq", energy__refill="steady").run(f"""
        {STATUS}
        class Sensor:
            hangs = 3
            def read(self):
                if self.hangs:
                    self.hangs -= 1
                    board.cause = board.WDT_RESET
                    raise Stop
                return b"ok"
        radio, sensor = Radio(), Sensor()
        board.start({START_S})
        for _ in range(4):
            board.run({DAY_S // 4}, radio=radio, sensor=sensor)
        print(([payload for _, payload in radio.sent], report()))
    """)
    readings = [qaoi.decode(payload).reading for payload in payloads]
    assert readings[:9] == [b""] * (1 + 2 + 4) + [b"ok"] * 2
    assert (found["sensor_errors"], found["resets"]["watchdog"]) == (3, 3)


def test_a_sensor_that_uses_up_the_slot_still_leaves_the_radio_its_time(bench):
    times_left_ms = bench().run(f"""
        left_ms = []
        radio = Radio()
        radio.send = lambda payload, time_left_ms: not left_ms.append(time_left_ms())
        radio.read = lambda: board.wait(55_000) or b"late"
        board.start({START_S})
        board.run({DAY_S}, radio=radio, sensor=radio)
        print(set(left_ms))
    """)
    assert times_left_ms == {45_000}


def test_resets_are_counted_by_cause(bench):
    resets = bench().run(f"""
        {STATUS}
        board.start({START_S})
        for cause in (1, 1, 2, 2, 2, 3, 4, 5):
            board.cause = cause
            board.run(30, radio=Radio())
        board.lightsleep = lambda span_ms: 1 / 0
        board.run(30, radio=Radio())
        del board.lightsleep
        board.cause = board.HARD_RESET
        board.run(30, radio=Radio())
        print(report()["resets"])
    """)
    assert resets == {"power": 1, "other": 3, "watchdog": 1, "crash": 1}


def test_status_knows_that_a_clock_which_went_back_is_not_believed(bench):
    found = bench(node__radio="rockblock").run(f"""
        {STATUS}
        board.start({START_S + DAY_S})
        board.run(30, radio=Radio())
        board.start({START_S})
        print(report())
    """)
    assert found["time_lost"] and found["on_fallback"]


def test_the_modem_is_put_to_sleep_before_the_boot_window(bench):
    board = bench(node__radio="rockblock", node__modem_sleep_pin=4)
    calls = board.run(f"board.start({START_S}, 'rp2'); board.run(1); print(board.calls)")
    assert calls == [("Pin", 4, {"value": 1})]


def test_a_plan_that_will_not_load_leaves_a_window_before_each_reset(bench):
    board = bench()
    for path in board.folder.glob("qaoi_*.mpy"):
        path.unlink()
    script = f"board.start({START_S}); board.run(60); print((board.now_ms // 1000, board.calls))"
    assert board.run(script) == (START_S + 20, [("reset",)])


def test_a_node_without_the_time_goes_for_it_at_once_and_within_its_budget(bench):
    board = bench()
    sent_s = board.run(f"""
        radio = Radio(False)
        radio.unix_time_ms = lambda near_ms: None
        board.start({START_S})
        board.rtc_ms = 946_684_800_000
        board.run({3 * DAY_S}, radio=radio)
        print([unix_s - {START_S} for unix_s, _ in radio.sent])
    """)
    spacing_s = 60 * board.bundle.manifest.safeguards.seek_slots
    assert sent_s[0] < 120
    assert {later - earlier for earlier, later in itertools.pairwise(sent_s[:6])} == {spacing_s}
    assert 3 * 8 <= len(sent_s) <= 6 + 3 * 8
    assert (
        len({unix_s % 10_800 // 600 for unix_s in sent_s[6:]}) > 5
    )  # Not in step with the refill.


def test_a_new_plan_is_not_doubted_for_the_faults_of_the_old(bench):
    script = f"""
        {STATUS}
        board.start({START_S})
        board.run({5 * DAY_S}, radio=Radio(False))
        print(report()["plan_doubted"])
    """
    assert bench().run(script) is True
    script = f"{STATUS}; board.start({START_S + 5 * DAY_S}); print(report()['plan_doubted'])"
    assert bench(energy__bucket=7).run(script) is False


@pytest.mark.parametrize("hours_a_life", [24 * 6, 2])
def test_a_dead_antenna_gets_only_the_attempts_that_the_guard_allows(bench, hours_a_life):
    board = bench(
        "geo-qapa", energy__refill="steady", energy__charge="delivery", policy__discount=None
    )
    attempts = board.run(f"""
        radio = Radio(False)
        board.start({START_S})
        for _ in range({24 * 6 // hours_a_life}):
            board.run({hours_a_life * 3600}, radio=radio)
        print(len(radio.sent))
    """)
    guard = board.bundle.manifest.safeguards
    assert attempts <= (6 * DAY_S + guard.strain_limit_s) / guard.failure_s + 1
    assert attempts >= 6 * DAY_S / guard.failure_s / 4


@pytest.mark.parametrize(
    ("outcome", "tokens_spent"),
    [("False", 0), ("1 / 0", 1), ("unsent()", 0), ("board.reset()", 1)],
    ids=["lost", "unknown", "known to be unsent", "cut short"],
)
def test_under_airtime_only_an_attempt_known_to_have_failed_is_free(bench, outcome, tokens_spent):
    tokens = bench(energy__charge="delivery").run(f"""
        {STATUS}
        class Unsent(Exception):
            is_unsent = True
        def unsent():
            raise Unsent
        def send(payload, time_left_ms):
            board.stop_ms = board.now_ms + 1000
            return {outcome}
        radio = Radio()
        radio.send = send
        board.start({START_S})
        board.run({DAY_S}, radio=radio)
        print(report()["tokens"])
    """)
    assert tokens == 6 - tokens_spent


@pytest.mark.parametrize("cause", ["HARD_RESET", "PWRON_RESET"])
def test_a_sensor_that_resets_the_chip_does_not_silence_the_node(bench, cause):
    sent = bench("geo-pq", energy__refill="steady").run(f"""
        radio = Radio()
        radio.read = board.reset
        board.start({START_S})
        board.cause = board.{cause}
        for _ in range(3):
            board.run(3600, radio=radio, sensor=radio)
        print(radio.sent)
    """)
    assert qaoi.decode(sent[0][1]).flags == ("sensor_failed",)


@pytest.mark.parametrize(
    ("reading_ms", "timeouts_ms"), [(90_000, {3_600_000}), (900, {3_600_000, 60_000})]
)
def test_an_esp32_hurries_only_a_sensor_that_has_proved_quick(bench, reading_ms, timeouts_ms):
    assert timeouts_ms == bench().run(f"""
        radio, seen = Radio(), set()
        radio.read = lambda: seen.add(board.watchdog_ms) or board.wait({reading_ms}) or b"ok"
        board.start({START_S})
        board.run({DAY_S}, radio=radio, sensor=radio)
        print(seen)
    """)


def test_a_pause_outlasts_resets(bench):
    sent_s = bench("geo-pq", energy__refill="steady").run(f"""
        radio = Radio(False)
        radio.pause_s = 4 * 3600
        board.start({START_S})
        for _ in range(10):
            board.run(3600, radio=radio)
        print([unix_s for unix_s, _ in radio.sent])
    """)
    assert [later - earlier for earlier, later in itertools.pairwise(sent_s)] == [
        16_260
    ] * 2  # With 1/8 more.


def test_a_ds3231_that_answers_late_still_gives_the_time(bench):
    sent = bench(node__rtc="ds3231").run(f"""
        from fake_board import DS3231
        def missing(*transfer):
            del board.i2c.readfrom_mem
            raise OSError(19)
        radio, board.i2c = Radio(), DS3231()
        board.i2c.readfrom_mem = missing
        board.start({START_S + DAY_S})
        board.rtc_ms = 946_684_800_000
        board.run({DAY_S}, radio=radio)
        print(radio.sent)
    """)
    assert qaoi.decode(sent[-1][1]).sampled_at.timestamp() == pytest.approx(sent[-1][0], abs=1)


def test_a_crash_at_each_boot_does_not_wear_the_flash(bench):
    board = bench()
    (board.folder / "qaoi_radio.py").write_text("1 / 0")
    assert (
        board.run(f"""
        from qaoi_node.store import Store
        board.start({START_S})
        board.run(30, radio=Radio())
        before = Store()._generation
        for _ in range(20):
            board.run(60)
        print(Store()._generation - before)
    """)
        == 1
    )


def test_timed_readings_taken_without_the_time_are_put_right_when_it_is_heard(bench):
    payloads = bench(node__sample_every="1h").run(f"""
        radio = Radio()
        radio.read = lambda: (board.now_ms // 1000).to_bytes(4, "big")
        radio.send = lambda payload, _: radio.sent.append(payload) or len(radio.sent) > 8
        radio.unix_time_ms = lambda _: board.now_ms if len(radio.sent) >= 8 else None
        board.start({START_S + DAY_S + 77})
        board.rtc_ms = 946_684_800_000
        board.run({DAY_S}, radio=radio, sensor=radio)
        print(radio.sent[8:])
    """)
    readings = qaoi.decode(payloads[0]).backlog
    assert len(readings) > 2
    assert all(each.sampled_at.timestamp() == int.from_bytes(each.reading) for each in readings)


def test_a_failed_timed_reading_is_counted_at_once(bench):
    board = bench(node__sample_every="1h", energy__rate=0)
    script = f"""
        {STATUS}
        radio = Radio()
        radio.send = lambda *_: 1 / 0
        board.start({START_S})
        board.run({3 * DAY_S}, radio=radio)
        print((report()["sensor_errors"], report()["radio_errors"]))
    """
    sensor_errors, radio_errors = board.run(script)
    assert (sensor_errors >= 72, radio_errors > 0) == (True, True)


def test_a_clock_that_was_set_back_by_hand_is_saved_as_corrected(bench):
    saved_s = bench().run(f"""
        from qaoi_node.store import Store
        board.start({START_S + DAY_S})
        board.run(30, radio=Radio())
        board.start({START_S})
        board.cause = board.SOFT_RESET
        board.run(30, radio=Radio())
        print(Store().sections[0][1])
    """)
    assert saved_s == START_S + 20


def test_the_reset_after_ctrl_c_is_not_counted(bench):
    counts = bench().run(f"""
        {STATUS}
        def interrupt(span_ms):
            del board.lightsleep
            raise KeyboardInterrupt
        board.lightsleep = interrupt
        board.start({START_S})
        board.run(30, radio=Radio())
        board.cause = board.HARD_RESET
        board.run(30, radio=Radio())
        planned = sum(report()["resets"].values())
        board.run(30, radio=Radio())
        print((planned, sum(report()["resets"].values())))
    """)
    assert counts == (0, 1)
