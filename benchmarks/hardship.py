"""The node in the valley under drift, faults and a wrong sky; and its charge.

    python benchmarks/hardship.py [drift] [faults] [doubt] [charge] [sound] [--seeds 20]

Everything is played by the harness to a MicroPython interpreter. `sound` shows that the verdict
fails no sound node, and takes ten minutes or more, as do the other parts together.
"""

import argparse
import csv
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

import qaoi
import qaoi_hil
from qaoi import examples
from qaoi.cli.common import print_table
from qaoi_codegen.bundle import Bundle
from qaoi_hil.bare import run_bare
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.site import battery
from qaoi_offline.site.radios import ROCKBLOCK

DAY = 1440
VALLEY = {
    "clock.start": "2026-07-24",
    "queries": {"kind": "periodic", "period": "6h"},
    "energy": {"rate": "8/day", "bucket": 6, "refill": "steady"},
    "node": {"sleep": "deep"},
    "battery": None,
}
MODEM = {"node.radio": "rockblock", "node.modem_sleep_pin": 27}
DS3231 = {"node.rtc": "ds3231"}
NODES = [("esp32", {}), ("rp2", {}), ("stm32", {}), ("esp32", DS3231)]
FORMAT_1 = Path(__file__).parent.parent / "tests" / "codegen" / "format-1-whole.zip"
Rows = Iterator[list[str]]


def valley(folder: Path, horizon: str, values: dict[str, Any] | None = None) -> Bundle:
    values = VALLEY | {"clock.horizon": horizon} | (values or {})
    return qaoi.build(
        qaoi.solve(qaoi.load(examples.path_of("river-gauge"), values)), folder / "out"
    )


def play(bundle: Bundle, **options: Any) -> qaoi_hil.Verdict:
    verdict = run_bare(bundle, slots=bundle.policy.model.horizon, **options)
    assert verdict.passed, verdict.explain()
    return verdict


def drift(folder: Path) -> Rows:
    yield ["120 days, RockBLOCK", "age at query after the first day, min"]
    cases = [(0, 0), (0.01, 0), (-0.01, 0), (-0.1, 0), (-0.01, 0.002), (0.01, 0.002), (0.1, 0.002)]
    for rtc, played in (({}, cases), (DS3231, cases[-1:])):
        bundle = valley(folder, "120d", MODEM | rtc)
        for rate, wander in played:
            play(bundle, drift=rate, wander=wander, trace=folder / "trace.csv")
            with (folder / "trace.csv").open() as file:
                rows = list(csv.DictReader(file))[DAY + 1 :]
            age = fmean(int(row["age"]) for row in rows if row["query"] == "1")
            yield [f"{rate:+.0%} ± {wander:.1%}{', DS3231' * bool(rtc)}", f"{age:.1f}"]


def faults(folder: Path) -> Rows:
    yield ["120 days, random refill, ESP32", "age at query, min", "without the faults"]
    for rtc in ({}, DS3231):
        bundle = valley(folder, "120d", {"energy.refill": "random"} | rtc)
        for names in ("all", "power-cut"):
            verdict = play(bundle, faults=names)
            ages = verdict.qaoi, verdict.qaoi_without_faults
            yield [names + ", DS3231" * bool(rtc), *(f"{age:.0f}" for age in ages)]


def doubt(folder: Path) -> Rows:
    bundle = valley(folder, "30d")
    model, fallback_age = bundle.policy.model, bundle.manifest.fallback_qaoi
    yield [f"30 days; fallback {fallback_age:.0f} min", "plan kept", "node that hears", "deaf node"]
    (folder / "true.toml").write_text('[channel]\nkind = "windows"\nfile = "true.csv"\n')
    for late in (1, 2, 3, 4, 5, 7, 14, 50):
        rows = (
            f"{iso_utc(model.timeline.time_of(slot + late))},"
            f"{iso_utc(model.timeline.time_of(slot + late + 1))},{loss}"
            for slot, loss in enumerate(model.loss)
            if loss < 1
        )
        (folder / "true.csv").write_text("\n".join(("start,end,loss", *rows)))
        pair = [
            play(bundle, truth=folder / "true.toml", network_time=each) for each in (True, False)
        ]
        ages = pair[0].stale_plan.qaoi, pair[0].qaoi, pair[1].qaoi
        yield [f"passes {late} min late", *(f"{age:.0f}" for age in ages)]
    for rate in (0.0002, -0.0002, 0.01):
        ages = (play(bundle, drift=rate, network_time=each).qaoi for each in (True, False))
        yield [f"clock {rate:+.2%}", "", *(f"{age:.0f}" for age in ages)]


def sound(folder: Path, seeds: int) -> Rows:
    yield [
        "120 days, RockBLOCK, all faults, 1% drift",
        "seeds",
        "failed",
        "age, seeds 0 to 3",
        "all seeds",
        "worst",
        "its bound",
        "longest silence, h",
        "overspent",
    ]
    for chip, rtc in NODES:
        bundle = valley(folder, "120d", MODEM | rtc)
        options = {"slots": 120 * DAY, "faults": "all", "drift": 0.01, "chip": chip}
        verdicts = []
        for seed in range(min(seeds, 4) if rtc else seeds):
            verdicts.append(verdict := run_bare(bundle, seed=seed, **options))
            print(verdict.explain() or f"{chip}, seed {seed}: {verdict.qaoi:.0f}", file=sys.stderr)
        ages, worst = [each.qaoi for each in verdicts], max(verdicts, key=lambda each: each.qaoi)
        figures = (
            len(verdicts),
            sum(not each.passed for each in verdicts),
            *(fmean(ages[:4]), fmean(ages), worst.qaoi, worst.qaoi_bound),
            max(each.longest_silence for each in verdicts) / 60,
            sum(each.overspent for each in verdicts),
        )
        yield [chip + ", DS3231" * bool(rtc), *(f"{each:,.0f}" for each in figures)]


def charge(folder: Path) -> Rows:
    yield ["FeatherS3 and RockBLOCK, an attempt", "awake, s", "modem on, s", "charge, As"]
    with zipfile.ZipFile(FORMAT_1) as archive:
        archive.extractall(folder / "old")
    old = Bundle.open(folder / "old")
    board, idle_a = battery.BOARDS["feathers3"], ROCKBLOCK.idle_a
    # Beyond what deep sleep would take anyway.
    currents_a = {"awake": board.awake - board.deep, "light": board.light - board.deep}
    currents_a |= {"modem": idle_a, "session": ROCKBLOCK.session_a - idle_a}
    for bundle in (old, qaoi.build(old.policy, folder / "new")):
        verdict = run_bare(bundle, slots=10 * 3 * DAY)
        per_attempt = verdict.slots / DAY / verdict.attempts
        seconds = {
            state: each * per_attempt for state, each in verdict.power.seconds_per_day.items()
        }
        charge_as = sum(seconds[state] * each for state, each in currents_a.items())
        figures = f"{seconds['awake']:.1f}", f"{seconds['modem']:.1f}", f"{charge_as:.2f}"
        yield [f"firmware of format {bundle.manifest.format}", *figures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    parts = {part.__name__: part for part in (drift, faults, doubt, charge)}
    parts["sound"] = lambda folder: sound(folder, options.seeds)
    for name in options.parts or parts:
        with tempfile.TemporaryDirectory() as folder:
            header, *rows = parts[name](Path(folder))
        print_table(header, rows)


if __name__ == "__main__":
    main()
