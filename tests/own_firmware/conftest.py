import functools

import pytest

import qaoi
from c_support import SANITIZED, require
from qaoi_hil.c_target.player import Player
from support import REFERENCE

OFFICE = {"kind": "schedule", "times": ["07:00", "17:00"], "timezone": "Europe/Oslo"}
# Between them: both kinds of plan, of refill and of charge, clock changes, and odd slots.
PLANS = {
    "steady": ("contacts-steady", {}),
    "airtime": ("contacts-airtime", {"queries": OFFICE, "energy.bucket": 3}),
    "stationary": ("leo-airtime", {"clock.slot": "7s", "clock.start": "2026-07-24T00:00:03Z"}),
    # Slots of 1 s fill all 32 bits, and this rate's fraction nearly so.
    "extreme": (
        "geo-qapa",
        {
            "clock.slot": "1s",
            "energy.rate": 0.0123456789,
            "energy.bucket": 300,
            "policy.max_age": 60,
        },
    ),
    "long slots": ("leo-airtime", {"clock.slot": "3d", "clock.start": "2026-07-24T05:00:00Z"}),
}


@pytest.fixture(scope="session")
def policy_of():
    @functools.cache
    def solve(name):
        file, values = PLANS[name]
        return qaoi.solve(qaoi.load(REFERENCE / f"{file}.toml", values))

    return solve


@pytest.fixture(scope="session")
def bundle_of(policy_of, tmp_path_factory):
    @functools.cache
    def build(name):
        return qaoi.build(policy_of(name), tmp_path_factory.mktemp("a bundle"), target="c")

    return build


@pytest.fixture(scope="session")
def player_of(bundle_of, tmp_path_factory):
    """Under the address and undefined-behaviour sanitizers, with warnings as errors."""
    require("cc")

    @functools.cache
    def compile_player(name):
        return Player(bundle_of(name).c_files, tmp_path_factory.mktemp("player"), SANITIZED)

    return compile_player
