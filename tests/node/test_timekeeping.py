"""The time across resets, the sleep clock's rate, and the DS3231, on real MicroPython."""

import textwrap
from datetime import UTC, datetime

import pytest

START_S = 1_784_851_200
HOUR_MS = 3_600_000
RP2_START_MS = 1_609_459_200_000
PRELUDE = f"""
from qaoi_node import app, ports, store, timekeeper
from fake_board import DS3231
from qaoi_node.clock import Clock
from qaoi_node.table import load_plan

def recall(cause, clock=None):
    board.cause = getattr(board, cause + "_RESET")
    return app.recall(load_plan(), clock)[2]

def boot(cause=ports.POWER):
    keeper = recall(cause)
    if keeper.was_left_for_this_boot:
        save(keeper)
    return keeper

def save(keeper, is_planned=False):
    store.Store().save({{store.TIME: keeper.saved(), store.RESETS: [is_planned] + [0] * 8}})

def error_ms(keeper):
    return keeper.clock.now_ms() - board.now_ms

def sleep(keeper, hours=6):
    keeper.clock.sleep_until(keeper.clock.now_ms() + int(hours * {HOUR_MS}), "light")
    return error_ms(keeper)

def live(keeper, times):
    "The error after each sleep, which ends with the network's time."
    errors_ms = []
    for _ in range(times):
        errors_ms.append(sleep(keeper))
        keeper.hear(board.now_ms)
        if keeper.state != timekeeper.KNOWN:  # It listens again.
            sleep(keeper, 0.02)
            keeper.hear(board.now_ms)
    return errors_ms

class Chip:
    "A DS3231 that shows these registers, and notes what is written."
    def __init__(self, time_hex="00000001010100", status=0):
        self.data, self.written = bytes.fromhex(time_hex) + bytes(8) + bytes([status]), {{}}
    def readfrom_mem(self, address, register, count):
        if address != 0x68 or not self.data:
            raise OSError(19)
        return self.data[register : register + count]
    def writeto_mem(self, address, register, data):
        self.written[register] = data.hex()
"""


@pytest.fixture
def run(bench):
    def run(script, platform="esp32", **settings):
        start = f"board.start({START_S}, '{platform}')\n"
        return bench(**settings).run(PRELUDE + start + textwrap.dedent(script))

    return run


@pytest.mark.parametrize("drift_ppm", [-100_000, -10_000, 300, 10_000, 100_000])
def test_two_network_times_teach_the_rate(run, drift_ppm):
    errors_ms = run(f"board.drift_ppm = {drift_ppm}; print(live(boot(), 6))")
    assert errors_ms[1] == pytest.approx(6 * HOUR_MS * drift_ppm / (1e6 + drift_ppm), rel=0.02)
    assert max(map(abs, errors_ms[2:])) < 1_000


def test_a_true_clock_is_left_alone_by_the_networks_jitter(run):
    script = """
        keeper = boot()
        for jitter_ms in (360, -360, 300, 360):
            sleep(keeper, 0.6)
            keeper.hear(board.now_ms + jitter_ms)
        print(sleep(keeper, 24 * 7))
    """
    assert run(script) == 0


@pytest.mark.parametrize("wrong_ms", [600_000, -3 * HOUR_MS, 10**10])
def test_one_bad_reading_moves_neither_the_clock_nor_the_rate(run, wrong_ms):
    errors_ms = run(f"""
        board.drift_ppm = 10_000
        keeper = boot()
        live(keeper, 3)
        sleep(keeper)
        keeper.hear(board.now_ms + {wrong_ms})
        print(live(keeper, 3))
    """)
    assert max(map(abs, errors_ms)) < 1_000


@pytest.mark.parametrize(
    ("upset", "wrong_wakes"),
    [
        ("keeper.clock.shift(900_000, False)", 1),
        ("keeper.clock.shift(900_000, False); sleep(keeper); keeper.miss()", 1),
        ("save(keeper); board.rtc_ms += 900_000; keeper = boot(ports.HARD)", 1),
        ("board.drift_ppm = -10_000", 2),
    ],
    ids=["a jump", "a jump and a miss", "a jump at a reset", "a new rate"],
)
def test_a_real_change_is_believed(run, upset, wrong_wakes):
    errors_ms = run(f"""
        board.drift_ppm = 10_000
        keeper = boot()
        live(keeper, 4)
        {upset}
        print(live(keeper, 6))
    """)
    assert [abs(each) > 3_000 for each in errors_ms] == [wake < wrong_wakes for wake in range(6)]


@pytest.mark.parametrize("cause", ["DEEP_SLEEP", "WATCHDOG", "HARD", "SOFT"])
def test_the_rate_is_kept_through_a_reset_and_applied_to_it(run, cause):
    errors_ms = run(f"""
        board.drift_ppm = 20_000
        keeper = boot()
        live(keeper, 3)
        save(keeper)
        board.wait({5 * HOUR_MS}, asleep=True)
        keeper = boot(ports.{cause})
        print((error_ms(keeper), sleep(keeper)))
    """)
    assert max(map(abs, errors_ms)) < 1_000


@pytest.mark.parametrize("hours", [0.75, 6])
def test_one_bad_reading_after_a_reset_does_not_reach_the_rate(run, hours):
    script = f"""
        keeper = boot()
        live(keeper, 3)
        save(keeper)
        keeper = boot(ports.HARD)
        for wrong_ms in (80_000, 0, 0, 0, 80_000, 0, 0):
            sleep(keeper, {hours})
            keeper.hear(board.now_ms + int(wrong_ms * {hours}))
        print(keeper.clock.rate_ppm)
    """
    assert run(script) == 0


@pytest.mark.parametrize(
    "body",
    [
        "def __init__(self): super().__init__(); self.shift(board.now_ms - self.now_ms(), False)",
        "def _rtc_ms(self): return board.now_ms",
    ],
)
def test_a_users_clock_that_knows_the_time_keeps_it(run, body):
    script = f"""
        class Own(Clock):
            {body}
        keeper = boot()
        save(keeper)
        {RP2_RESET}
        print(error_ms(recall(ports.WATCHDOG, Own())))
    """
    assert run(script, "rp2") == 0


def test_bad_readings_that_are_days_apart_are_each_ignored(run):
    corrections = run("""
        keeper, corrections = boot(), []
        for _ in range(3):
            live(keeper, 3)
            corrections.append(keeper.hear(board.now_ms + 600_000))
        print(corrections)
    """)
    assert corrections == [0] * 3


def test_a_rate_that_changes_with_the_weather_is_followed_within_a_day(run):
    errors_ms = run("""
        keeper = boot()
        live(keeper, 12)
        board.drift_ppm = 6_000
        print(live(keeper, 2))
    """)
    assert errors_ms[1] < errors_ms[0] * 0.4


def test_the_ds3231_is_on_the_pins_that_the_scenario_names(run):
    script = """
        from qaoi_node.ds3231 import DS3231
        board.Pin, board.SoftI2C = int, dict
        print(DS3231(load_plan()).bus())
    """
    pins = {"node__sda_pin": 21, "node__scl_pin": 22}
    assert run(script, node__rtc="ds3231", **pins) == {"sda": 21, "scl": 22}


@pytest.mark.parametrize(("cause", "is_planned"), [("POWER", False), ("HARD", True)])
def test_time_that_may_have_passed_awake_gets_no_rate(run, cause, is_planned):
    script = f"""
        keeper = boot()
        keeper.clock.rate_ppm = 20_000
        save(keeper, {is_planned})
        board.wait({HOUR_MS})
        print(error_ms(boot(ports.{cause})))
    """
    assert run(script) == 0


def test_a_clock_that_was_set_by_hand_is_taken_at_its_word(run):
    script = f"""
        from qaoi_node.status import adopt_rtc
        board.drift_ppm = 20_000
        keeper = boot()
        live(keeper, 3)
        board.wait(700)
        save(keeper)
        board.wait({HOUR_MS})
        board.rtc_ms = board.now_ms
        adopt_rtc()
        print(error_ms(boot(ports.SOFT)))
    """
    assert run(script) == 0


RP2_RESET = f"app.hand_over(keeper, True); board.rtc_ms = {RP2_START_MS}"


def test_an_rp2040_loses_nothing_over_many_planned_resets(run):
    script = f"""
        keeper = boot()
        save(keeper)
        for _ in range(8):
            board.wait(1_700)
            {RP2_RESET}
            board.wait(300)
            app.hand_over(boot(ports.WATCHDOG), False)
            board.wait(2_450)
            keeper = boot(ports.WATCHDOG)
        print(error_ms(keeper))
    """
    assert run(script, "rp2") == 0


@pytest.mark.parametrize(
    ("afterwards", "is_lost"),
    [
        ("keeper = boot(ports.WATCHDOG)", False),
        ("board.wait(900_000); keeper = boot(ports.WATCHDOG)", False),
        ("board.wait(900_000); board.rtc_ms = board.now_ms; keeper = boot(ports.WATCHDOG)", False),
        ("recall(ports.WATCHDOG); keeper = boot(ports.WATCHDOG)", False),
        ("keeper = boot(ports.POWER)", True),
        (
            f"boot(ports.WATCHDOG); board.rtc_ms = {RP2_START_MS}; keeper = boot(ports.WATCHDOG)",
            True,
        ),
    ],
    ids=["at once", "held", "set", "interrupted", "after a power cut", "a second time"],
)
def test_the_time_that_an_rp2040_leaves_serves_the_boot_that_follows_alone(
    run, afterwards, is_lost
):
    script = f"""
        keeper = boot()
        save(keeper)
        {RP2_RESET}
        {afterwards}
        print((keeper.clock.is_lost, error_ms(keeper)))
    """
    assert run(script, "rp2") == (is_lost, 0)


@pytest.mark.parametrize(
    "moment",
    ["2024-02-29 23:59:59", "2026-12-31 12:30:45", "2027-01-01 00:00:00", "2099-03-01 09:10:19"],
)
def test_the_ds3231s_registers_hold_the_date(run, moment):
    date = datetime.fromisoformat(moment).replace(tzinfo=UTC)
    registers = f"{date:%S%M%H}0{date.isoweekday()}{date:%d%m%y}"
    script = f"""
        from qaoi_node.ds3231 import DS3231
        board.i2c, chip = Chip("{registers}"), DS3231(load_plan())
        chip.set({int(date.timestamp())})
        print((chip.unix_s(), board.i2c.written))
    """
    assert run(script, node__rtc="ds3231") == (date.timestamp(), {0: registers, 14: "1c00"})


@pytest.mark.parametrize(
    ("chip", "is_lost"),
    [
        ("DS3231()", False),
        ('Chip("00000005240726")', True),
        ('Chip("00000005240726", status=0x80)', True),
        ('Chip("00005205240726")', True),
        ('Chip("ffffffffffffff")', True),
        ("Chip()", True),
        ("Chip(); board.i2c.data = None", True),
    ],
    ids=["right", "frozen", "has stopped", "12 hours", "bus stuck", "never set", "missing"],
)
def test_a_ds3231_gives_the_time_after_a_power_cut_only_if_it_is_sound(run, chip, is_lost):
    lost, error_ms = run(
        f"""
        board.i2c = {chip}
        board.rtc_ms = 946_684_800_000
        keeper = boot()
        print((keeper.clock.is_lost, error_ms(keeper)))
        """,
        node__rtc="ds3231",
    )
    assert lost == is_lost
    assert is_lost or abs(error_ms) <= 500


def test_a_ds3231_that_stands_still_does_not_keep_the_node_asleep(run):
    script = """
        board.i2c = Chip("00000005240726")
        keeper = boot()
        save(keeper)
        after_light_ms = sleep(keeper)
        print((after_light_ms, error_ms(boot(ports.DEEP_SLEEP))))
    """
    assert run(script, node__rtc="ds3231") == (0, 0)


def test_a_rate_that_is_not_saved_yet_asks_for_a_save(run):
    script = """
        keeper = boot()
        save(keeper)
        before = keeper.needs_anchor
        keeper.clock.rate_ppm = 900
        print((before, keeper.needs_anchor))
    """
    assert run(script) == (False, True)
