"""Each port's traps in time and sleep."""

import textwrap

import pytest

START_S = 1_784_851_200  # Friday 2026-07-24
HOUR_MS = 3_600_000
PLATFORMS = ["esp32", "rp2", "pyboard"]


@pytest.fixture
def run(bench):
    def run(platform, script):
        return bench().run(
            f"from qaoi_node.clock import Clock\nboard.start({START_S}, '{platform}')\n"
            "clock = Clock()\nstart_ms = board.now_ms\n" + textwrap.dedent(script)
        )

    return run


@pytest.mark.parametrize("platform", PLATFORMS)
def test_both_epochs_give_unix_time(run, platform):
    assert run(platform, "print(clock.now_ms())") == START_S * 1000


@pytest.mark.parametrize(
    ("platform", "trap"),
    [
        ("rp2", "rtc_stops_in_sleep = True"),
        ("rp2", "wakes_after_ms = 30"),
        ("pyboard", "ticks_stop_in_sleep = True"),
        ("linux", "wakes_after_ms = 30"),
    ],
)
def test_a_sleep_ends_on_time(run, platform, trap):
    slept_ms, error_ms = run(
        platform,
        f"""
        board.{trap}
        clock.sleep_until(start_ms + 600_000, "light")
        print((board.now_ms - start_ms, clock.now_ms() - board.now_ms))
        """,
    )
    assert (slept_ms, error_ms) == (600_000, 0)


@pytest.mark.parametrize(
    ("platform", "longest_ms"),
    [("esp32", 2**29 - 1), ("rp2", 2**32 // 1000), ("pyboard", 131_072_000)],
)
def test_a_month_is_slept_in_pieces_that_the_port_and_its_ticks_allow(run, platform, longest_ms):
    nap_ms, slept_ms = run(
        platform,
        f"""
        clock.sleep_until(start_ms + {720 * HOUR_MS}, "light")
        print((board.longest_nap_ms, board.now_ms - start_ms))
        """,
    )
    assert HOUR_MS <= nap_ms <= longest_ms
    assert slept_ms == 720 * HOUR_MS


@pytest.mark.parametrize(
    ("platform", "most_ms"), [("esp32", HOUR_MS), ("rp2", 8388), ("pyboard", 32_700)]
)
def test_the_watchdog_is_fed_through_a_long_sleep(run, platform, most_ms):
    (_, timeout_ms), unfed_ms = run(
        platform,
        f"""
        clock.start_watchdog()
        clock.sleep_until(start_ms + {3 * HOUR_MS}, "light")
        print((board.calls[0], board.longest_unfed_ms))
        """,
    )
    # An STM32's watchdog runs on an oscillator that may be 47% fast.
    assert unfed_ms * (1.47 if platform == "pyboard" else 1) < timeout_ms <= most_ms


@pytest.mark.parametrize(
    ("platform", "before", "sleeps_deeply"),
    [
        ("esp32", "clock.start_watchdog()", True),
        ("esp32", "clock.shift(0, True)", True),
        ("pyboard", "", True),
        ("pyboard", "clock.start_watchdog()", False),
        ("rp2", "", False),
    ],
)
def test_deep_sleep_is_used_only_where_it_is_safe(run, platform, before, sleeps_deeply):
    spans_ms = run(
        platform,
        f"""
        {before}
        try:
            clock.sleep_until(start_ms + {HOUR_MS}, "deep")
        except Stop:
            pass
        print([call[1] for call in board.calls if call[0] == "deepsleep"])
        """,
    )
    assert spans_ms == ([HOUR_MS - 15_000] if sleeps_deeply else [])


@pytest.mark.parametrize("platform", PLATFORMS)
def test_an_rtc_that_jumps_is_ignored_and_put_right_in_utc(run, platform):
    error_ms, calls = run(
        platform,
        f"""
        board.wait(3_723_000)
        board.rtc_ms += {5 * HOUR_MS}
        clock.hand_over(False)
        print((clock.now_ms() - board.now_ms, board.calls))
        """,
    )
    assert error_ms == 0
    assert calls == [("datetime", (2026, 7, 24, 5, 1, 2, 3, 0))]


def test_a_guessed_time_never_reaches_the_rtc(run):
    script = """
        clock.shift(10**9, True)
        clock.sleep_until(clock.now_ms() + 1000, "light")
        clock.hand_over(True)
        print(board.calls)
    """
    assert run("rp2", script) == []


def test_an_esp32s_watchdog_is_short_while_it_is_awake(run):
    script = """
        clock.slot_ms = 60_000
        clock.start_watchdog()
        clock.sleep_until(start_ms + 600_000, "light")
        print(board.watchdog_ms)
    """
    assert run("esp32", script) == 60_000


@pytest.mark.parametrize("platform", PLATFORMS)
def test_a_known_rate_makes_a_drifting_sleep_end_on_time(run, platform):
    slept_ms, error_ms = run(
        platform,
        f"""
        board.drift_ppm, clock.rate_ppm = 25_000, -24_390  # 1 / 1.025 - 1
        board.ticks_stop_in_sleep = {platform == "pyboard"}
        clock.sleep_until(start_ms + {6 * HOUR_MS}, "light")
        print((board.now_ms - start_ms, clock.now_ms() - board.now_ms))
        """,
    )
    assert (slept_ms, error_ms) == pytest.approx((6 * HOUR_MS, 0), abs=20)
