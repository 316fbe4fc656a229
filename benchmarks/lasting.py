"""How near `lasting_qaoi` from a short horizon comes to what a plan of four years gives."""

import time
from pathlib import Path

import qaoi
from qaoi.examples import path_of

SITES = Path(__file__).parent.parent / "tests" / "explore" / "sites"
START = {"clock.start": "2026-12-01"}
MELT = [
    {"kind": "schedule", "times": "06:00"},
    {"kind": "schedule", "times": [f"{hour}:00" for hour in range(0, 24, 3)], "months": "jun-aug"},
]
CASES = {
    "tide gauge, short of credits": (SITES / "tide.toml", {}),
    "the same with outages": (
        SITES / "tide.toml",
        {"channel.outage_share": 0.18, "channel.outage_length": "70s"},
    ),
    "glacier, on just enough": (SITES / "glacier.toml", {"energy.rate": "1.15/day"}),
    "glacier, read more in the melt": (SITES / "glacier.toml", {"queries": MELT}),
    **{
        name: (path_of(name), START)
        for name in ("river-gauge", "iridium-valley", "sparse", "solar-station")
    },
}

if __name__ == "__main__":
    print("mean age at query in slots: own and lasting, for each horizon; CPU seconds for lasting")
    for name, (path, values) in CASES.items():
        scenario = qaoi.load(path, values)
        years = qaoi.solve(scenario.with_values({"clock.horizon": "4y"})).metrics.qaoi
        print(f"{name:32} 4y {years:7.2f}", end="")
        for horizon in ("7d", "30d"):
            policy = qaoi.solve(scenario.with_values({"clock.horizon": horizon}))
            started = time.process_time()
            lasting = qaoi.lasting_qaoi(policy)
            taken_s, error = time.process_time() - started, lasting / years - 1
            own = policy.metrics.qaoi
            print(f" | {horizon} {own:7.2f} {lasting:7.2f} {error:+6.1%} {taken_s:4.1f} s", end="")
        print(flush=True)
