"""`qaoi status`: what a board runs, and how it is doing."""

from collections.abc import Iterator
from typing import Any

from qaoi.cli.common import print_json, print_table, qaoi_command
from qaoi.cli.flash import port_options
from qaoi_offline.base.units import format_seconds

_SAVED_STATE = {
    "ok": "whole",
    "new": "none yet",
    "repaired": "one copy was damaged, and the other is in use",
    "lost": "both copies were damaged",
}
_RESETS = {
    "power": "by a loss of power",
    "watchdog": "by the watchdog",
    "crash": "after a crash",
    "other": "from outside",
}
_WHY_DROPPED = ": the backlog was full, or a reading failed or was too long"


@qaoi_command
@port_options
def command(port: str | None, wait_s: int, as_json: bool) -> None:
    """Show a board's plan, clock error, tokens and counters."""
    from qaoi_flash import read_status

    status = read_status(port, wait_s)
    if as_json:
        print_json(status)
    else:
        print_table(None, _rows(status), text_columns=2)


def _rows(status: dict[str, Any]) -> list[tuple[str, str]]:
    span = f"{status['valid_from']} to {status['valid_until']}"
    age = format_seconds(status["age"] * status["slot_s"])
    return [
        ("board", f"{status['port']}: MicroPython {status['micropython']}, {status['platform']}"),
        ("free space", f"{status['free_bytes'] // 1024:,} KB"),
        ("plan", status["plan_id"]),
        ("valid", span if status["valid_until"] else "with no expiry"),
        ("following", _following(status)),
        ("clock", f"{status['clock']}, {_clock_error(status['clock_error_s'])}"),
        ("tokens", f"{status['tokens']} of {status['bucket']}"),
        ("age", f"{status['age']:,} {'slot' if status['age'] == 1 else 'slots'} ({age})"),
        ("messages", f"{status['deliveries']} delivered of {status['attempts']} tried"),
        (
            "errors",
            f"{status['sensor_errors']} of the sensor, {status['radio_errors']} of the radio",
        ),
        ("saved state", _SAVED_STATE[status["state"]]),
        *_health(status),
    ]


def _health(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if (dropped := status["readings_dropped"]) is not None:
        yield "readings", f"{dropped:,} dropped" + _WHY_DROPPED * bool(dropped)
    if listens := status["listens"]:
        yield "listened", f"{listens:,} time{'' if listens == 1 else 's'} for the network's time"
    if update := status["update"]:
        phase = update["phase"].replace("_", " ")
        yield "downlink", f"{phase}; {update['ignored']:,} of its messages ignored"
    if resets := status["resets"]:
        counts = [f"{count} {_RESETS[cause]}" for cause, count in resets.items() if count]
        yield "resets", ", ".join(counts) or "none"
    if (rate_ppm := status["clock_rate_ppm"]) is not None:
        yield "sleep clock", _rate(rate_ppm)
    if status["light_sleep_works"] is False:
        yield "light sleep", "given up for now, since it reset the chip; `qaoi check` tests it"
    if status["rtc_works"] is not None:
        yield (
            "DS3231",
            "in use" if status["rtc_works"] else "missing, stopped or unset; flash again",
        )


def _rate(rate_ppm: int) -> str:
    percent = f"{abs(rate_ppm) / 10_000:.2f}"
    if percent == "0.00":
        return "keeps time to within 0.01%"
    return f"runs {percent}% {'slow' if rate_ppm > 0 else 'fast'}, which is allowed for"


def _following(status: dict[str, Any]) -> str:
    if not status["starts_at_boot"]:
        return "nothing: main.py does not start the node"
    if status["tables_damaged"]:
        return "the fallback where its tables are damaged, so flash again"
    if status["plan_doubted"]:
        return "mostly the fallback: the plan's passes do not come, so check the site and clock"
    if not status["on_fallback"]:
        return "the plan"
    if status["time_lost"]:
        return "the fallback: the node has lost the time"
    return "the fallback: the clock is outside the plan's span"


def _clock_error(error_s: int) -> str:
    if abs(error_s) <= 1:
        return "within 1 s of this computer"
    return f"{format_seconds(abs(error_s))} {'ahead of' if error_s > 0 else 'behind'} this computer"
