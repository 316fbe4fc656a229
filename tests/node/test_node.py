"""The whole node on real MicroPython, with real files for its state and the user's parts."""

import random

import pytest

import qaoi

START_S = 1_784_851_200  # The reference calendars begin here, and bring 8 tokens a day.
DAY_S, BUCKET = 86_400, 6
UNSET_CLOCK_S = 946_684_800
EVERY_PART = {"node__rtc": "ds3231", "node__sample_every": "1h", "node__downlink": True}
READ_ONLY = "from qaoi_node import store; store._write = lambda name, content: False"


def live(board, seconds, start_s=START_S, delivers=True, before="pass"):
    """Boot at `start_s`, and return what the radio was given."""
    sent = board.run(f"""
        radio = Radio({delivers})
        board.start({start_s})
        {before}
        board.run({seconds}, radio=radio)
        assert ("reset",) not in board.calls
        print(radio.sent)
    """)
    return [qaoi.decode(payload) for _, payload in sent]


def status(board, unix_s):
    return board.run(f"""
        from qaoi_node.status import report
        board.start({unix_s})
        print(report())
    """)


def flip_bit(path, index):
    content = bytearray(path.read_bytes())
    content[index] ^= 4
    path.write_bytes(content)


def test_resets_change_no_decision(bench):
    board = bench()
    unbroken = live(board, 2 * DAY_S)
    for path in board.folder.glob("qaoi_state*"):
        path.unlink()
    pieces = [live(board, 4 * 3600, START_S + hour * 3600) for hour in range(0, 48, 4)]
    assert [message for piece in pieces for message in piece] == unbroken
    assert [message.sequence for message in unbroken] == list(range(1, len(unbroken) + 1))


@pytest.mark.parametrize("clock", ["kept", "lost", "either"])
def test_no_sequence_of_resets_passes_the_budget(bench, clock):
    board = bench("geo-pq", energy__refill="steady")
    rng = random.Random(clock)
    lives = [
        (rng.randint(21, 900), clock == "lost" or (clock == "either" and rng.random() < 0.5))
        for _ in range(300)
    ]
    sent_s = board.run(f"""
        class Dying(Radio):
            def send(self, payload, time_left_ms):
                super().send(payload, time_left_ms)
                if len(self.sent) % 3:  # One that always does so is rested.
                    raise Stop
        radio = Dying()
        board.start({START_S})
        for seconds, loses_clock in {lives}:
            board.rtc_ms = {UNSET_CLOCK_S * 1000} if loses_clock else board.now_ms
            board.run(seconds, radio=radio)
        print([unix_s for unix_s, _ in radio.sent])
    """)
    assert len(sent_s) > 20
    for first, first_s in enumerate(sent_s):
        for last, last_s in enumerate(sent_s[first:], first):
            assert last - first + 1 <= 10 + 1 + (last_s - first_s) / 600


def test_any_damage_to_a_state_file_is_found_and_adds_no_token(bench):
    board = bench()
    live(board, DAY_S, delivers=False)
    now_s = START_S + DAY_S
    tokens = status(board, now_s)["tokens"]
    reports = board.run(f"""
        from qaoi_node.status import report
        board.start({now_s})
        reports = set()
        for name in ("qaoi_state0", "qaoi_state1"):
            with open(name, "rb") as file:
                whole = file.read()
            cut = [whole[:length] for length in range(len(whole))]
            flipped = [whole[:n] + bytes([b ^ 1]) + whole[n + 1 :] for n, b in enumerate(whole)]
            for content in cut + flipped + [whole + b"0", whole]:
                with open(name, "wb") as file:
                    file.write(content)
                if content != whole:
                    found = report()
                    reports.add((found["state"], found["tokens"]))
        print(list(reports))
    """)
    assert {condition for condition, _ in reports} == {"repaired"}
    assert max(left for _, left in reports) <= tokens


def test_a_lost_state_starts_with_no_tokens_and_says_so_also_after_a_reset(bench):
    board = bench()
    live(board, 60)
    for path in board.folder.glob("qaoi_state*"):
        flip_bit(path, 9)
    assert status(board, START_S + 60)["tokens"] == 0
    assert live(board, 60, START_S + 60) == []
    first, *later = live(board, DAY_S, START_S + 120)
    assert "state_lost" in first.flags
    assert first.sampled_at.timestamp() >= START_S + 3 * 3600
    assert later
    assert not any("state_lost" in message.flags for message in later)


def test_flash_wear_is_two_writes_a_message_and_none_a_wake_from_deep_sleep(bench):
    writes, attempts, writes_in_boots = bench().run(f"""
        from qaoi_node import store
        writes = []
        def counted(name, mode):
            writes.extend([name] * (mode == "wb"))
            return open(name, mode)
        store.open = counted
        radio = Radio()
        board.start({START_S})
        board.run({7 * DAY_S}, radio=radio)
        in_a_week = len(writes)
        board.cause = board.DEEPSLEEP_RESET
        for _ in range(50):
            board.run(25, radio=radio)
        print((in_a_week, len(radio.sent), len(writes) - in_a_week))
    """)
    assert (
        writes == 4 + 2 * attempts
    )  # Both files, and the first light sleep's and reading's trials.
    assert writes_in_boots == 0


def test_a_full_disk_neither_silences_the_node_nor_refills_it_at_each_reset(bench):
    board = bench()
    full = (
        "import os; [os.mkdir(n) for n in ('qaoi_state0', 'qaoi_state1') if n not in os.listdir()]"
    )
    for hour in range(5, 48, 6):
        assert live(board, 3500, START_S + hour * 3600 + 60, before=full) == []
    assert 1 <= len(live(board, DAY_S, before=full)) <= 8


def test_tokens_that_cannot_be_saved_as_spent_are_given_up(bench):
    board = bench()
    live(board, 60)
    unsaved = live(board, 6 * 3600 - 60, START_S + 60, delivers=False, before=READ_ONLY)
    assert len(unsaved) <= 1  # The one token that these hours bring.
    assert len(live(board, 6 * 3600 - 60, START_S + 60, delivers=False)) > 2


@pytest.mark.parametrize("missing", ["qaoi_state1", "qaoi_state?"])
def test_a_boot_that_cannot_mend_its_state_has_nothing_to_spend(bench, missing):
    board = bench("geo-pq", energy__refill="steady")
    live(board, 21)
    for path in board.folder.glob(missing):
        path.unlink()
    assert live(board, 480, START_S + 60, before=READ_ONLY) == []


def test_resets_without_the_time_or_a_writable_disk_do_not_earn_one_token_again(bench):
    board = bench("geo-pq", energy__refill="steady")
    board.run(f"""
        from qaoi_node.store import Store
        # A minute before a token is due. The one in hand is taken off at each boot, since the
        # other file is missing.
        schedule = [0, {START_S + 540}, {DAY_S}, 1] + [0] * 10
        print(Store().save({{0: schedule, 1: [0, {START_S + 540}000] + [0] * 8}}))
    """)
    assert live(board, 590, UNSET_CLOCK_S, before=READ_ONLY) == []


def test_without_the_time_it_follows_the_fallback_until_the_radio_tells_it(bench):
    sent = bench().run(f"""
        class Telling(Radio):
            def unix_time_ms(self, near_ms):
                return board.now_ms
        radio = Telling()
        board.start({START_S + DAY_S})
        board.rtc_ms = {UNSET_CLOCK_S * 1000}
        board.run({DAY_S}, radio=radio)
        print(radio.sent)
    """)
    first, *later = [(unix_s, qaoi.decode(payload)) for unix_s, payload in sent]
    assert {"time_lost", "fallback"} <= set(first[1].flags)
    assert later
    for unix_s, message in later:
        assert "fallback" not in message.flags
        assert message.sampled_at.timestamp() == unix_s


def test_a_node_without_the_time_earns_tokens_though_it_is_often_reset(bench):
    board = bench()
    days = [live(board, 2 * 3600, UNSET_CLOCK_S, delivers=False) for _ in range(24)]
    assert sum(map(len, days)) > BUCKET


@pytest.mark.parametrize("start_s", [START_S - 2 * DAY_S, START_S + 7 * DAY_S])
def test_outside_its_plan_it_sends_and_flags_that(bench, start_s):
    messages = live(bench(), DAY_S, start_s)
    assert len(messages) >= 4
    assert {message.flags for message in messages} == {("fallback", "sensor_failed")}


@pytest.mark.parametrize(
    ("names", "flags"),
    [
        (["qaoi_plan.mpy"], set()),
        (["qaoi_table.bin"], {"fallback", "tables_damaged"}),
        (["qaoi_table.bin", "qaoi_fallback.bin"], {"fallback", "tables_damaged"}),
    ],
)
def test_damage_found_at_boot_does_not_lead_to_silence(bench, names, flags):
    board = bench()
    for name in names:
        flip_bit(board.folder / name, 5)
    messages = live(board, DAY_S)
    assert 4 <= len(messages) <= BUCKET + 8
    assert all(set(message.flags) == flags | {"sensor_failed"} for message in messages)


def test_a_page_that_fails_later_leads_to_the_fallback(bench):
    flags = bench().run(f"""
        import os
        class Vandal(Radio):
            def send(self, payload, time_left_ms):
                open("qaoi_table.bin", "wb").close()
                return super().send(payload, time_left_ms)
        radio = Vandal()
        board.start({START_S})
        board.run({3 * DAY_S}, radio=radio)
        print([payload for _, payload in radio.sent])
    """)
    assert "tables_damaged" not in qaoi.decode(flags[0]).flags
    assert "tables_damaged" in qaoi.decode(flags[-1]).flags


@pytest.mark.parametrize(
    ("source", "reading"),
    [
        ("def read(): return b'\\x01\\x02'", b"\x01\x02"),
        ("def read(): return bytearray(42)", bytes(42)),
        ("def read(): return '21.5 °C'", "21.5 °C".encode()),
        ("def read(): return 21", None),
        ("def read(): pass", None),
        ("def read(): return bytes(333)", None),
        ("def read(): return 1 / 0", None),
        ("def read(): raise SystemExit", None),
        ("def read(): return read()", None),
        ("def read(: pass", None),
        ("import absent_driver", None),
        ("", None),
    ],
)
def test_nothing_in_the_sensor_file_stops_the_node(bench, source, reading):
    board = bench()
    (board.folder / "qaoi_sensor.py").write_text(source, encoding="utf-8")
    messages = live(board, DAY_S)
    assert len(messages) >= 4
    expected = (b"", ("sensor_failed",)) if reading is None else (reading, ())
    assert {(message.reading, message.flags) for message in messages} == {expected}
    errors = status(board, START_S + DAY_S)["sensor_errors"]
    assert errors == (len(messages) if reading is None else 0)


def test_a_sensor_that_fails_to_start_is_tried_again(bench):
    board = bench()
    (board.folder / "qaoi_sensor.py").write_text(
        "from fake_board import board\n"
        f"assert board.now_ms > {(START_S + DAY_S // 2) * 1000}\n"
        "def read(): return b'up'\n"
    )
    messages = live(board, DAY_S)
    assert (messages[0].reading, messages[-1].reading) == (b"", b"up")


def test_the_users_radio_and_energy_files_are_found(bench):
    board = bench("contacts-random")
    (board.folder / "qaoi_radio.py").write_text(
        "sent = []\ndef send(payload, time_left_ms):\n    sent.append(time_left_ms())\n    1 / 0"
    )
    (board.folder / "qaoi_energy.py").write_text("def harvested(): return 41")
    times_left_ms = board.run(f"""
        board.start({START_S})
        board.run({7 * DAY_S})
        print(__import__("qaoi_radio").sent)
    """)
    assert times_left_ms == [56_000] * BUCKET


@pytest.mark.parametrize("refill", ["steady", "random"])
def test_a_broken_energy_file_does_not_silence_the_node(bench, refill):
    board = bench(energy__refill=refill)
    (board.folder / "qaoi_energy.py").write_text("import absent_driver")
    assert len(live(board, DAY_S)) == status(board, START_S + DAY_S)["attempts"] > 0


def test_the_errors_of_a_failed_attempt_are_counted_at_once(bench):
    board = bench()
    live(board, DAY_S, before="radio.send = lambda payload, time_left_ms: 1 / 0")
    found = status(board, START_S + DAY_S)
    assert found["radio_errors"] == found["sensor_errors"] == found["attempts"] > 0


def test_without_a_radio_it_says_so_and_leaves_the_repl_free(bench):
    board = bench()
    assert board.run(f"board.start({START_S}); board.run(60); print(board.calls)") == []
    assert "qaoi_radio.py" in board.printed


def test_nothing_shuts_out_mpremote_in_the_boot_window(bench):
    calls, nap_ms = bench(node__sleep="deep").run(f"""
        board.start({START_S})
        board.run(19, radio=Radio())
        print((board.calls, board.longest_nap_ms))
    """)
    assert (calls, nap_ms) == ([], 0)


def test_a_second_ctrl_c_neither_leaves_the_watchdog_running_nor_loses_the_time(bench):
    last_call, left_ms = bench().run(f"""
        from qaoi_node import store
        write = store._write
        def interrupted_write(name, content):
            store._write = write
            raise KeyboardInterrupt
        def interrupted_sleep(span_ms):
            store._write = interrupted_write
            raise KeyboardInterrupt
        board.lightsleep = interrupted_sleep
        board.start({START_S}, "rp2")
        board.run(60, radio=Radio())
        print((board.calls[-1], store.Store().sections[store.TIME][1]))
    """)
    assert (last_call, left_ms) == (("reset",), (START_S + 20) * 1000)


def test_a_new_plan_keeps_the_age_and_the_tokens(bench):
    live(bench(), DAY_S - 3600, delivers=False)
    before = status(bench(), START_S + DAY_S)
    after = status(bench(clock__slot="2min", energy__bucket=9), START_S + DAY_S)
    assert after["plan_id"] != before["plan_id"]
    assert (after["age"], after["tokens"]) == (before["age"] // 2, before["tokens"])


@pytest.mark.parametrize(
    ("parts", "heap_kb"),
    [({}, 78), ({"node__rtc": "ds3231", "node__sample_every": "1h"}, 85), (EVERY_PART, 92)],
    ids=str,
)
def test_the_whole_node_runs_a_week_in_a_small_heap(bench, parts, heap_kb):
    board = bench(node__radio="rockblock", **parts)
    fakes_bytes = board.run(
        "import fake_modem, gc; m = fake_modem.Modem(); gc.collect(); print(gc.mem_alloc())"
    )
    sessions, resets = board.run(
        f"""
        from fake_modem import Modem
        from fake_board import DS3231, Sensor
        board.uart, board.i2c = Modem(keeps_log=False), DS3231()
        board.start({START_S})
        board.run({8 * DAY_S}, sensor=Sensor())
        print((board.uart.sessions, board.calls.count(("reset",))))
        """,
        heap=heap_kb * 1024 + fakes_bytes,
    )
    assert (sessions > 30, resets) == (True, 0), board.printed


def test_a_plan_for_dates_before_2022_does_not_take_its_clock_for_unset(bench):
    board = bench(
        channel__kind="constant",
        channel__file=None,
        channel__loss=0.1,
        clock__start="2019-05-01",
        energy__refill="random",
        energy__monthly=(1,) * 12,
    )
    assert status(board, 1_556_668_800 + 3600)["time_lost"] is False
