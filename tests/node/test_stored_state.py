"""Nodes in the field hold state of format 1, and every release must open it.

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
DISTINCT_FIELDS = {
    "generation": 9,
    "unix_s": START_S,
    "age_s": 300,
    "tokens": -2,
    "time_lost": 1,
    "harvest_count": 41,
    "attempts": 7,
    "deliveries": 5,
    "sensor_errors": 3,
    "radio_errors": 4,
}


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
        from qaoi_node.state import State
        saved = State()
        print((saved.load(), {{name: getattr(saved, name) for name in {list(DISTINCT_FIELDS)}}}))
    """)
    assert found == ("ok", DISTINCT_FIELDS)


def test_format_1_is_written_as_the_first_release_reads_it(bench):
    # Flashing an older bundle brings back its firmware.
    board = bench()
    assert board.run(f"""
        from qaoi_node.state import State
        saved = State()
        for name, value in {DISTINCT_FIELDS}.items():
            setattr(saved, name, value)
        saved.generation -= 1
        print(saved.save())
    """)
    assert (board.folder / "qaoi_state1").read_bytes() == DISTINCT
