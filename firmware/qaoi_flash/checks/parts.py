"""The plan, the clocks, the flash and the sensor."""

import math
from typing import Any

from qaoi_flash.checks.finding import Finding, failed, passed
from qaoi_flash.checks.visit import Visit
from qaoi_offline.base.units import format_seconds

LONGEST_READING_S = 60.0
_QUICK_S = 20.0  # A limit for probes that take next to no time.
_CLOCK_TOLERANCE_S = 10.0
_SPARE_BLOCKS = 2  # For littlefs to copy a block before it changes it.
_BACKLOG_FILE_BYTES = 2048 + 512  # The record that fills a file may run past its end.
# Maxim's data sheet, figure 1.
_DS3231_STATUS, _DS3231_HAS_STOPPED = 0x0F, 0x80
_FLASH_AGAIN = "run `qaoi flash` again"


def plan(report: dict[str, Any], starts_at_boot: bool) -> Finding:
    if not starts_at_boot:
        return failed("plan", "main.py does not start the node", "flash again with --replace-main")
    if report["tables_damaged"]:
        return failed("plan", "its tables are damaged", _FLASH_AGAIN)
    if report["on_fallback"] and not (report["time_lost"] or report["plan_doubted"]):
        return failed(
            "plan",
            "the clock is outside its span, so the node follows the fallback",
            "unless that is meant, build with `--start now`, and flash again",
        )
    return passed("plan", f"{report['plan_id']} is whole, and starts at boot")


def clock(visit: Visit) -> Finding:
    mend = f"{_FLASH_AGAIN} as your last step, on the power that the node will keep"
    if not visit.has_time():
        return failed("clock", "the node has lost the time", mend)
    error_s = visit.clock_error_s()
    if abs(error_s) > _CLOCK_TOLERANCE_S:
        return failed("clock", against_computer(error_s), f"if the computer is right, {mend}")
    return passed("clock", against_computer(error_s))


def against_computer(ahead_s: float) -> str:
    if abs(ahead_s) < 1.5:
        return "within 1 s of this computer"
    side = "ahead of" if ahead_s > 0 else "behind"
    return f"{format_seconds(round(abs(ahead_s)))} {side} this computer"


def flash(visit: Visit) -> Finding:
    seen, found = visit.probe("room", _QUICK_S).seen, visit.found
    file_blocks = math.ceil(_BACKLOG_FILE_BYTES / found.block_bytes)
    blocks = _SPARE_BLOCKS + seen.get("backlog_files", 0) * file_blocks
    needed_kb, free_kb = math.ceil(blocks * found.block_bytes / 1024), found.free_bytes // 1024
    room = f"{free_kb:,} KB free, and the node needs up to {needed_kb:,} KB"
    if free_kb < needed_kb:
        smaller = ", or lower node.backlog" if "backlog_files" in seen else ""
        return failed("flash", f"only {room}", f"remove logs or other files{smaller}")
    if not seen.get("saves"):
        return failed(
            "flash",
            "the node cannot save its state",
            "see that boot.py does not mount the filesystem read-only, or else format it",
        )
    return passed("flash", room)


def sensor(visit: Visit) -> Finding:
    slot_s, most_bytes = visit.plan("SLOT_S"), visit.plan("READING_BYTES")
    limit_s = min(slot_s, LONGEST_READING_S)
    outcome = visit.probe("sensor", limit_s + 1)
    seen = outcome.seen
    if outcome.was_late:
        return failed(
            "sensor",
            f"read() did not return in {format_seconds(limit_s)}",
            "check the sensor's wiring, and give each wait in qaoi_sensor.py a time-out",
        )
    if outcome.reset_cause or outcome.lost_port:
        return failed(
            "sensor",
            "the board restarted, or lost its port, while it was read",
            "check the sensor's supply, and that qaoi_sensor.py neither resets nor sleeps the chip",
        )
    if seen.get("is_missing"):
        return failed(
            "sensor",
            "there is no qaoi_sensor.py, so messages carry no reading",
            "copy it with `mpremote cp qaoi_sensor.py :`, and run the check again",
        )
    if "size" not in seen:
        if "type" in seen:
            problem = f"read() returned {seen['type']}"
            return failed("sensor", problem, "return bytes or text, as from struct.pack")
        return failed("sensor", f"it raised {seen['error']}", "mend qaoi_sensor.py or the wiring")

    size, took_s = seen["size"], seen["took_ms"] / 1000
    reading = f"read() returned {size} byte{'' if size == 1 else 's'} in {took_s:.1f} s"
    if not size:
        return failed("sensor", reading, "make qaoi_sensor.py return the measurement")
    if size > most_bytes:
        return failed(
            "sensor",
            f"{reading}, but the plan allows for {most_bytes}",
            f"shorten the reading, or build with --set node.reading_bytes={size}",
        )
    if took_s > slot_s / 2:
        return failed(
            "sensor",
            f"{reading}, which leaves the radio less than half of a slot",
            "make it quicker, or lengthen clock.slot",
        )
    if (watchdog_ms := visit.chip["watchdog_ms"]) and seen["unfed_ms"] > watchdog_ms:
        return failed(
            "sensor",
            f"{reading}, but this chip's watchdog bites after {watchdog_ms / 1000:g} s",
            f"make it quicker, or call machine.WDT(timeout={watchdog_ms}).feed() in it",
        )
    return passed("sensor", f"{reading}; the plan allows for {most_bytes}")


def ds3231(visit: Visit) -> Finding:
    seen = visit.probe("ds3231", _QUICK_S).seen
    before, after = seen.get("before"), seen.get("after")
    if not (before and after) or set(after) == {0xFF}:
        return failed(
            "DS3231",
            "it does not answer",
            "check its supply and pull-ups, and that node.sda_pin and node.scl_pin are its pins",
        )
    if before[:7] == after[:7]:
        return failed("DS3231", "it answers, but its seconds stand still", "replace it")
    if after[_DS3231_STATUS] & _DS3231_HAS_STOPPED:
        return failed(
            "DS3231",
            "it has stopped since it was last set",
            f"check its coin cell, then {_FLASH_AGAIN} to set it",
        )
    if seen["ahead_ms"] is None:
        return failed("DS3231", "it ticks, but was never set", f"{_FLASH_AGAIN} to set it")
    error_s = seen["ahead_ms"] / 1000 + visit.clock_error_s()
    if abs(error_s) > _CLOCK_TOLERANCE_S:
        detail = f"it ticks, but is {against_computer(error_s)}"
        return failed("DS3231", detail, f"if the computer is right, {_FLASH_AGAIN} to set it")
    return passed("DS3231", f"it ticks, {against_computer(error_s)}")
