"""Nodes in the field hold state of formats 1 to 3, and every release must open it.

Never change these records. A new format gets records of its own beside them.
"""

import pytest

START_S = 1_784_851_200
# Saved at START_S with an age of 300 s, 2 tokens and 7 attempts.
ORDINARY = bytes.fromhex(
    "010900000000ab626a000000002c010000000000000200000000ffffffffffffff"
    "ff07000000050000000000000000000000ef862218"
)
# No two fields are alike here, so none can take another's place.
DISTINCT = bytes.fromhex(
    "010900000000ab626a000000002c01000000000000feffffff0129000000000000"
    "0007000000050000000300000004000000ae210dec"
)

# These fields hold 1, 2, 3 and so on.
FORMAT_2 = bytes.fromhex(
    "0201000000020000000000000003000000000000000400000005060000000000000007000000080000000900"
    "00000a0000000b000000000000000c000000000000000d000000000000000e000000000000000f0000001000"
    "0000111200000013000000141516170000000000000018191a1b1c0000001d0000001e0000001f0000002021"
    "220000005f990b37"
)

# Format 3 holds 1, -2, 3, -4 and so on, in sections of these lengths; its generation is 300.
LENGTHS_3 = (14, 10, 3, 4, 9, 4, 1, 0)
FORMAT_3 = bytes.fromhex(
    "03d8041c020306070a0b0e0f121316171a1b141e1f222326272a2b2e2f0632333608373a3b3e123f"
    "424346474a4b4e4f0852535657025adf9d2b46"
)

PARTS = """
        from qaoi_node import app
        from qaoi_node.node import Node
        from qaoi_node.table import load_plan
        plan = load_plan()
        saved, boot, keeper = app.recall(plan)
"""


@pytest.fixture
def holding(bench):
    def holding(record):
        board = bench()
        for name in ("qaoi_state0", "qaoi_state1"):
            (board.folder / name).write_bytes(record)
        return board

    return holding


def test_a_node_resumes_from_format_1(holding):
    found = holding(ORDINARY).run(f"""
        from qaoi_node.status import report
        board.start({START_S + 600})
        print(report())
    """)
    assert (found["state"], found["age"], found["tokens"], found["attempts"]) == ("ok", 15, 2, 7)


def test_every_field_of_format_1_keeps_its_meaning(holding):
    found = holding(DISTINCT).run(f"""
        board.start(946_684_800)
        {PARTS}
        node = Node(plan, saved, boot, keeper, Radio(), None)
        at, radio = node.schedule, node.radio
        print((
            (saved.condition, at.time_s, at.age, at.tokens, at.time_lost, node._harvest_count),
            (radio.attempts, radio.deliveries, node.sensor.errors, radio.errors),
        ))
    """)
    assert found == (("ok", START_S, 5, -2, 1, 41), (7, 5, 3, 4))


def test_every_field_of_format_2_keeps_its_meaning(holding):
    found = holding(FORMAT_2).run(f"""
        from qaoi_node.radio import Radio as NodeRadio
        from qaoi_node.schedule import Schedule
        from qaoi_node.sensor import Sensor
        board.start(946_684_800)
        {PARTS}
        plan.PLAN_ID, plan.SLOT_S = "0000012", 1  # Its tag is 18.
        parts = (
            Schedule(plan, 0, saved.sections[0]),
            keeper,
            Sensor(saved.sections[3]),
            boot,
            NodeRadio(None, None, saved.sections[5]),
        )
        print([{{k: v for k, v in part.__dict__.items() if isinstance(v, int)}} for part in parts]
            + [{{"slip_ms": keeper.clock.slip_ms, "harvest_count": saved.sections[6][0]}}])
    """)
    expected = [
        {
            "time_s": 2,
            "age": 3,
            "tokens": 4,
            "time_lost": 5,
            "_doubt": 19,
            "is_doubted": 20,
            "_hold_s": 34,
        }
        | {"_failure_debt_s": 23},
        {"_anchor_ms": 11, "_rtc_ms": 12, "_saved_rate_ppm": 15, "measured_s": 16},
        {"errors": 9, "_state": 25, "_messages_to_skip": 26, "_hangs": 27},
        {"was_planned": 24, "power": 28, "watchdog": 29, "crash": 30, "other": 31},
        {"attempts": 7, "deliveries": 8, "errors": 10},
        {"slip_ms": 14, "harvest_count": 6},
    ]
    for part, fields in zip(found, expected, strict=True):
        assert {name: part[name] for name in fields} == fields


def test_format_3_keeps_its_bytes(holding):
    found, again = holding(FORMAT_3).run("""
        from qaoi_node import store
        sections = store.Store().sections
        print((sections, store._encode(300, sections)))
    """)
    assert [len(section) for section in found] == list(LENGTHS_3)
    assert [number for section in found for number in section] == [
        -number if number % 2 == 0 else number for number in range(1, sum(LENGTHS_3) + 1)
    ]
    assert again == FORMAT_3


def test_the_state_of_an_old_node_in_trouble_fits_an_esp32s_inline_file(bench):
    size = bench().run("""
        from qaoi_node import store
        year_s, now_s, bucket = 31_557_600, 2_100_000_000, 60
        print(len(store._encode(500_000, [
            (2**28 - 1, now_s, 2**28 * 60, -bucket, 1, 0, 1, bucket, 8000, 8000, 1, 4)
            + (900_000, 86_400),
            (3, now_s * 1000, 30 * year_s * 1000, -99_000, 172_800, 99_000, 10**9)
            + (10**8, 10**6, 10**8),
            (8000, 900_000, 90_000),
            (8000, 2, 5, 16),
            (1, 4, 7, 2, 64, 8000, 8000, 8000, 8000),
            (500_000, 500_000, 8000, 9),
            (500_000,),
            (),
        ])))
    """)
    assert size <= 128
