"""Each sleep mode that the node uses must end by itself, on time, and keep the clock."""

from collections.abc import Iterator

from qaoi_flash.checks.finding import Finding, failed, passed, skipped
from qaoi_flash.checks.visit import IDLE_S, Outcome, Visit

SLEEP_S = 10.0
_WORST_RATE = 0.125  # That the node can learn.
# A deep sleep hands the time on through an RTC or a DS3231, which are set in whole seconds.
_LIGHT_TOLERANCE_S, _DEEP_TOLERANCE_S = 0.3, 1.3
_OTHER_BUILD = "install another MicroPython version"


def modes(visit: Visit) -> Iterator[Finding]:
    mode = visit.plan("SLEEP")
    if mode == "awake":
        yield skipped("sleep", 'the plan has sleep = "awake"')
    elif not visit.chip["has_sleep_modes"]:
        yield skipped("sleep", f"the node knows none on {visit.found.platform}, so it stays awake")
    else:
        yield _light(visit)  # Also with "deep", for short waits.
        if mode == "deep" and visit.chip["sleeps_deeply"]:
            yield _deep(visit)
        elif mode == "deep":
            yield skipped("deep sleep", "on this chip the node uses light sleep in its place")


def _light(visit: Visit) -> Finding:
    part, limit_s = "light sleep", SLEEP_S * (1 + 2 * _WORST_RATE) + 1.5
    outcome = visit.probe("light_sleep", limit_s, round(SLEEP_S * 1000), sleeps=True)
    # The board restarts by itself if it wakes and we cannot reach it.
    stayed_unplugged = outcome.lost_port and outcome.took_s > SLEEP_S + IDLE_S - 1
    meanwhile = "until then the node waits awake or in deep sleep, which costs battery"
    if outcome.reset_cause and not stayed_unplugged:
        return failed(part, "it resets the chip", f"{_OTHER_BUILD}; {meanwhile}")
    if outcome.seen.get("was_refused") or "error" in outcome.seen:
        return failed(part, "this MicroPython refuses it", f"{_OTHER_BUILD}; {meanwhile}")
    if outcome.was_late or outcome.seen.get("was_stopped"):
        return failed(
            part,
            f"a sleep of {SLEEP_S:g} s had not ended after {limit_s:.0f} s",
            f'{_OTHER_BUILD}, or set node.sleep = "awake"',
        )
    visit.naps_lightly = not outcome.lost_port
    # A restart hands the time on as a deep sleep does.
    finding = _timekeeping(
        part, outcome, _DEEP_TOLERANCE_S if outcome.reset_cause else _LIGHT_TOLERANCE_S
    )
    if finding.result == "pass" and outcome.lost_port:
        until = "until a reset" if stayed_unplugged else "for a moment"
        return passed(part, f"{finding.detail}; it drops USB {until}")
    return finding


def _deep(visit: Visit) -> Finding:
    part = "deep sleep"
    outcome = visit.probe("deep_sleep", 2 * SLEEP_S + 2, round(SLEEP_S * 1000))
    mend = f'{_OTHER_BUILD}, or set node.sleep = "light"'
    if not outcome.reset_cause:
        return failed(part, "this MicroPython refuses it", mend)
    if outcome.reset_cause != "DEEPSLEEP":
        detail = f"it ended in a reset ({outcome.reset_cause}_RESET), not in a wake-up"
        return failed(part, detail, f"check the supply; else {mend}")
    if outcome.took_s < SLEEP_S / 2:
        detail = f"a sleep of {SLEEP_S:g} s ended after {outcome.took_s:.0f} s"
        return failed(part, detail, "see that boot.py sets no pin to wake the chip")
    return _timekeeping(part, outcome, _DEEP_TOLERANCE_S)


def _timekeeping(part: str, outcome: Outcome, tolerance_s: float) -> Finding:
    mend = f"fit a DS3231, or {_OTHER_BUILD}"
    if not outcome.had_time:
        return passed(part, "it woke; with the time lost, keeping it was not tested")
    if outcome.slip_s is None:
        return failed(part, "it woke, but had lost the time", mend)
    slip = f"{'gained' if outcome.slip_s > 0 else 'lost'} {abs(outcome.slip_s):.1f} s"
    if abs(outcome.slip_s) > SLEEP_S * _WORST_RATE + tolerance_s:
        return failed(
            part, f"in {SLEEP_S:g} s the clock {slip}, more than the node can learn", mend
        )
    kept = slip if abs(outcome.slip_s) >= 0.05 else "kept the time"
    return passed(part, f"it woke after {SLEEP_S:g} s, and the clock {kept}")
