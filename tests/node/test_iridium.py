"""The driver on real MicroPython, against scripted replies."""

import itertools
import textwrap
from datetime import UTC, datetime

import pytest


@pytest.fixture
def run(bench):
    prelude = "from fake_modem import *\nboard.start(1_784_851_200)\n"
    return lambda script: bench(node__radio="rockblock").run(prelude + textwrap.dedent(script))


@pytest.mark.parametrize("echo", [False, True])
def test_an_attempt_follows_the_protocol(run, echo):
    outcome, heard, uart = run(f"""
        modem = Modem(echo={echo})
        print((attempt(connect(modem))[0], modem.heard, board.calls[0]))
    """)
    assert outcome is True
    assert heard == [
        b"AT\r",
        b"AT&K0\r",
        b"AT&D0\r",
        b"AT+CSQ\r",
        b"AT-MSSTM\r",
        b"AT-MSSTM\r",
        b"AT&K0\r",
        b"AT&D0\r",
        b"AT+SBDST=51\r",
        b"AT+SBDWB=5\r",
        b"hello\x02\x14",
        b"AT+SBDS\r",
        b"AT+SBDIX\r",
        b"AT+SBDS\r",
        b"AT+SBDD2\r",
    ]
    assert uart == ("UART", (1, 19200), 512)


def test_the_uart_is_set_up_again_after_a_sleep(run):
    assert run("radio = connect(Modem()); board.lightsleep(9); print(attempt(radio))")[0] is True


def test_the_checksum_of_the_longest_message_wraps(run):
    written = run("""
        modem = Modem()
        attempt(connect(modem), b"\\xff" * 340)
        print(max(modem.heard, key=len))
    """)
    assert written == b"\xff" * 340 + bytes.fromhex("52ac")  # 340 × 255 = 0x152AC


def test_every_status_is_a_success_a_loss_or_a_fault_after_one_session(run):
    results = run("""
        results = []
        for status in range(70):
            modem = Modem(SBDIX=b"\\r\\n+SBDIX:%d,65535,1,7,270,3\\r\\n" % status + OK)
            outcome = attempt(connect(modem))[0]
            results.append((outcome, modem.heard.count(b"AT+SBDIX\\r"), modem.heard[-1]))
        print(results)
    """)
    outcomes = [outcome for outcome, *_ in results]
    assert [status for status in range(70) if outcomes[status] is True] == [0, 1, 2, 3, 4]
    faults = [status for status in range(70) if isinstance(outcomes[status], str)]
    assert faults == [12, 14, 15, 16, 33, 34, 64, 65]
    assert outcomes[33].endswith("unsent")
    assert {tuple(rest) for _, *rest in results} == {(1, b"AT+SBDD2\r")}


@pytest.mark.parametrize("slot_ms", [36_000, 56_000, 3_600_000])
@pytest.mark.parametrize(
    "modem",
    [
        'AT=b""',
        'AT=b"\\xff" * 50',
        'AT=b"\\r\\nERROR\\r\\n"',
        'SBDWB=b""',
        'payload=b"\\r\\n1\\r\\n"',
        'payload=b"\\r\\n2\\r\\n" + OK',
        'SBDIX=b""',
        'SBDIX=b"\\r\\n+SBDIX: 0, 2\\xb3, 0, 0, 0, 0\\r\\n" + OK',
        'SBDIX=b"\\r\\n+SBDIX: 0, 23\\r\\n" + OK',
        "session_ms=200_000",
    ],
)
def test_a_broken_exchange_is_an_error_within_the_slot(run, modem, slot_ms):
    outcome, left_ms = run(
        f"print(attempt(connect(Modem({modem}, keeps_log=False)), slot_ms={slot_ms}))"
    )
    assert isinstance(outcome, str)
    assert max(0, slot_ms - 380_000) <= left_ms


def test_a_refused_write_is_repeated_before_the_one_session(run):
    outcome, heard = run("""
        modem = Modem(payload=[b"\\r\\n2\\r\\n" + OK, b"\\r\\n0\\r\\n" + OK])
        print((attempt(connect(modem))[0], modem.heard))
    """)
    assert outcome is True
    assert (heard.count(b"hello\x02\x14"), heard.count(b"AT+SBDIX\r")) == (2, 1)


def test_a_late_success_is_not_taken_for_the_next_attempt(run):
    outcomes = run("""
        replies = [b"\\r\\n+SBDIX: %d, 1, 0, 0, 0, 0\\r\\n" % status + OK for status in (0, 32)]
        modem = Modem(SBDIX=replies, session_ms=65_000)
        radio = connect(modem)
        first = attempt(radio)[0]
        modem.session_ms = 5_000
        print((first, attempt(radio)[0]))
    """)
    assert outcomes == ("no reply like +SBDIX:", False)


@pytest.mark.parametrize("pin", [None, 4])
def test_no_session_starts_without_the_network(run, pin):
    outcome, heard, time = run(rf"""
        Settings.MODEM_SLEEP_PIN = {pin}
        modem = Modem(CSQ=b"\r\n+CSQ:0\r\n" + OK)
        if {pin}:  # One that stays on keeps the time.
            modem.replies["MSSTM"] = b"\r\n-MSSTM: no network service\r\n" + OK
        radio = connect(modem)
        print((attempt(radio)[0], modem.heard, radio.unix_time_ms(0)))
    """)
    assert (outcome, time) == (False, None)
    assert b"AT+SBDIX\r" not in heard
    assert b"AT+SBDD2\r" in heard[-2:]


@pytest.mark.parametrize(
    ("era", "moment"),
    [
        (datetime(2014, 5, 11, 14, 23, 55), datetime(2025, 12, 1)),
        (datetime(2025, 2, 14, 18, 14, 17), datetime(2025, 2, 15)),  # Five hex digits.
        (datetime(2025, 2, 14, 18, 14, 17), datetime(2026, 7, 24)),
        (datetime(2025, 2, 14, 18, 14, 17), datetime(2036, 1, 1)),
    ],
)
@pytest.mark.parametrize("guess_error_days", [-1500, 1500])
def test_network_time_is_right_in_both_eras(run, era, moment, guess_error_days):
    count = round((moment - era).total_seconds() / 0.09)
    unix_ms = round(moment.replace(tzinfo=UTC).timestamp() * 1000)
    heard_ms = run(f"""
        radio = connect(Modem(MSSTM=b"\\r\\n-MSSTM: {count:x}\\r\\n" + OK, session_ms=9_000))
        attempt(radio)
        print(radio.unix_time_ms({unix_ms + guess_error_days * 86_400_000}))
    """)
    assert heard_ms - unix_ms == pytest.approx(9_000, abs=600)


def test_a_time_with_a_lost_digit_is_not_believed(run):
    heard_ms = run("""
        replies = [b"\\r\\n-MSSTM: %s\\r\\n" % count + OK for count in (b"1e24", b"1e240")]
        radio = connect(Modem(MSSTM=replies, session_ms=0))
        attempt(radio)
        print(radio.unix_time_ms(board.now_ms))
    """)
    assert heard_ms - 1_739_556_857_000 == pytest.approx(0x1E240 * 90, abs=1000)


@pytest.mark.parametrize("platform", ["esp32", "rp2"])
@pytest.mark.parametrize("asleep", [0, 1])
def test_the_sleep_pin_wakes_the_modem_for_the_attempt_only(run, platform, asleep):
    pins, last_command = run(f"""
        board.start(1_784_851_200, "{platform}")
        Settings.MODEM_SLEEP_PIN, Settings.MODEM_SLEEP_LEVEL = 4, {asleep}
        modem = Modem(SBDIX=b"")
        attempt(connect(modem), slot_ms=120_000)
        print(([call[1:] for call in board.calls if call[0] == "Pin"], modem.heard[-1]))
    """)
    levels = [level for level, _ in itertools.groupby(options["value"] for _, options in pins)]
    assert levels == [asleep, 1 - asleep, asleep]
    assert {(pin, "hold" in options) for pin, options in pins} == {(4, platform == "esp32")}
    assert last_command == b"AT*F\r"


def test_an_esp32_holds_the_pin_in_sleep_but_not_under_the_modems_load(run):
    in_sleep, in_session, afterwards = run("""
        Settings.MODEM_SLEEP_PIN, in_sleep, in_session = 4, set(), set()
        is_held = lambda: [call for call in board.calls if call[0] == "Pin"][-1][2]["hold"]
        class Noting(Modem):
            def write(self, data):
                in_session.add(is_held())
                super().write(data)
        sleep = board.lightsleep
        board.lightsleep = lambda span_ms: in_sleep.add(is_held()) or sleep(span_ms)
        modem = Noting()
        modem.deaf_until_ms = board.now_ms + 9_000
        attempt(connect(modem))
        print((in_sleep, in_session, is_held()))
    """)
    assert (in_sleep, in_session, afterwards) == ({True}, {False}, True)


@pytest.mark.parametrize(
    ("moment", "expected"),
    [("MSSTM", True), ("SBDS", True), ("SBDIX", "the message did not leave")],
)
def test_a_modem_that_restarts_is_never_credited_with_an_empty_session(run, moment, expected):
    outcome, is_loaded = run(f"""
        modem = Modem()
        modem.forgets_at = "{moment}"
        print((attempt(connect(modem))[0], modem.is_loaded))
    """)
    assert (outcome, bool(is_loaded)) == (expected, expected is True)


def test_a_failure_that_noise_turned_into_a_success_is_not_believed(run):
    unmoved = r'b"\r\n+SBDS: 1, 7, 0, -1\r\n" + OK'
    garbled = r'b"\r\n+SBDIX: 2, 7, 2, 0, 0, 0\r\n" + OK'  # It was 32.
    outcome, _ = run(f"print(attempt(connect(Modem(SBDS={unmoved}, SBDIX={garbled}))))")
    assert outcome == "the message did not leave"


@pytest.mark.parametrize("status", ["0, 7, 0, -1", "1, 7, 0, -1"], ids=["empty", "uncounted"])
def test_a_modem_whose_buffer_is_not_as_assumed_still_delivers(run, status):
    assert run(rf'print(attempt(connect(Modem(SBDS=b"\r\n+SBDS: {status}\r\n" + OK))))')[0] is True


@pytest.mark.parametrize("pin", [None, 4])
def test_a_modem_that_tells_the_time_only_after_a_session_still_delivers(run, pin):
    outcome, error_ms = run(rf"""
        class Late(Modem):
            def write(self, data):
                if self.sessions:
                    self.replies.pop("MSSTM", None)
                super().write(data)
        Settings.MODEM_SLEEP_PIN = {pin}
        radio = connect(Late(MSSTM=b"\r\n-MSSTM: no network service\r\n" + OK))
        print((attempt(radio, slot_ms=36_000)[0], radio.unix_time_ms(board.now_ms) - board.now_ms))
    """)
    assert (outcome, abs(error_ms) < 1000) == (True, True)


@pytest.mark.parametrize("has_network", [True, False])
def test_listening_starts_no_session_and_ends_in_time(run, has_network):
    heard, error_ms, left_ms = run(rf"""
        Settings.MODEM_SLEEP_PIN = 4
        modem = Modem()
        if not {has_network}:
            modem.replies["MSSTM"] = b"\r\n-MSSTM: no network service\r\n" + OK
        radio = connect(modem)
        deadline_ms = board.now_ms + 19_000
        radio.listen(lambda: deadline_ms - board.now_ms)
        heard_ms = radio.unix_time_ms(board.now_ms)
        print((modem.heard, heard_ms and heard_ms - board.now_ms, deadline_ms - board.now_ms))
    """)
    assert not [command for command in heard if b"SBDIX" in command or b"SBDWB" in command]
    assert abs(error_ms) < 1000 if has_network else error_ms is None
    assert left_ms > 0


def test_the_modems_count_of_messages_may_wrap(run):
    assert run("modem = Modem(); modem.sequence = 65535; print(attempt(connect(modem)))")[0] is True


@pytest.mark.parametrize("command", ["SBDS", "CSQ"])
def test_a_modem_without_an_optional_command_still_delivers(run, command):
    assert run(rf'print(attempt(connect(Modem({command}=b"\r\nERROR\r\n"))))')[0] is True


def test_a_modem_that_dies_in_its_search_is_an_error(run):
    searching = r'b"\r\n-MSSTM: no network service\r\n" + OK'
    outcome, _ = run(f'print(attempt(connect(Modem(MSSTM=[{searching}, b""]))))')
    assert outcome == "no reply like -MSSTM:, unsent"


@pytest.mark.parametrize(("slot_ms", "start_ms"), [(56_000, 42_000), (296_000, 270_000)])
def test_a_slow_modem_gets_the_time_that_the_slot_allows(run, slot_ms, start_ms):
    outcome, left_ms = run(f"""
        modem = Modem(session_ms=5_000)
        modem.deaf_until_ms = board.now_ms + {start_ms}
        print(attempt(connect(modem), slot_ms={slot_ms}))
    """)
    assert (outcome, left_ms > 0) == (True, True)


@pytest.mark.parametrize(
    ("status", "others", "pause_s"),
    [(18, "", 0), (36, "", 180), (38, "", 421), (38, "SBDLOE=b''", 180)],
)
def test_a_pause_that_the_network_asks_for_is_passed_on(run, status, others, pause_s):
    assert pause_s == run(rf"""
        radio = connect(Modem(SBDIX=b"\r\n+SBDIX: {status}, 1, 0, 0, 0, 0\r\n" + OK, {others}))
        attempt(radio)
        print(radio.pause_s)
    """)


def test_no_session_starts_that_the_slot_could_not_hold(run):
    outcome, sessions = run("""
        modem = Modem()
        modem.deaf_until_ms = board.now_ms + 47_000
        print((attempt(connect(modem))[0], modem.sessions))
    """)
    assert (outcome.endswith("unsent"), sessions) == (True, 0)
