"""The modem, or the user's own radio: it switches, answers, hears the time, and sends."""

import re
from collections.abc import Iterator
from typing import Any

from qaoi_flash.checks.finding import Finding, failed, passed, skipped
from qaoi_flash.checks.parts import LONGEST_READING_S, against_computer
from qaoi_flash.checks.visit import Outcome, Visit
from qaoi_offline.base.units import format_seconds

_LISTEN_S = 45  # A RockBLOCK takes 30 s to charge from empty.
_AFTER_LISTENING_S = 45  # To switch it off, and to ask for its signal.
_LONGEST_ATTEMPT_S = 400  # The driver looks for 5 min, and a session may take one more.
_TIME_TOLERANCE_S = 10.0
_LAST_SUCCESS = 4
_SKY = "give the antenna a wide view of the sky, outdoors, and run the check again"
_LINE = "have the provider activate the line, and see that it has credit"
_WAIT = "the network asks for a pause; try again in a few minutes"
# By the status of +SBDIX, as in the RockBLOCK's AT reference.
_MENDS = {
    15: _LINE,
    16: "the modem is locked; ask its vendor",
    33: "the modem reports an antenna fault; check the antenna and its cable",
    34: "the modem's radio is disabled; enable it with AT*R1",
    36: _WAIT,
    37: _WAIT,
    38: _WAIT,
    64: "the modem reports a hardware fault; replace it",
    65: "the modem reports a hardware fault; replace it",
}


def findings(visit: Visit, send: bool, reads_sensor: bool) -> Iterator[Finding]:
    has_modem = bool(visit.plan("DRIVER"))
    outcome = visit.probe(
        "listen", _LISTEN_S + _AFTER_LISTENING_S, _LISTEN_S * 1000, visit.naps_lightly
    )
    part, seen = "modem" if has_modem else "radio", outcome.seen
    first = _cut_short(part, outcome) or (_modem(seen) if has_modem else _own_radio(seen))
    yield first
    can_send = first.result == "pass"
    if can_send:
        if has_modem:
            yield _switch(seen)
        yield (heard := _network_time(visit, seen))
        can_send = heard.result != "fail" or bool(seen["ahead_ms"] is not None or _bars(seen))
    if send and can_send:
        yield from _session(visit, has_modem, reads_sensor)
    elif send:
        yield skipped("send", "not tried, so nothing was spent; mend the above first")


def _cut_short(part: str, outcome: Outcome) -> Finding | None:
    if outcome.was_late:
        mend = "make the radio return before time_left_ms() reaches 0"
        return failed(part, f"it had not returned after {format_seconds(outcome.took_s)}", mend)
    if outcome.reset_cause or outcome.lost_port:
        return failed(
            part,
            "the board restarted, or lost its port, while the radio was on",
            "the supply probably sags: a RockBLOCK draws 500 mA as it charges, more than some "
            "USB ports give",
        )
    if "error" in outcome.seen:
        mend = "mend qaoi_radio.py, or uart and the pins in the scenario's [node] table"
        return failed(part, f"it raised {outcome.seen['error']}", mend)
    return None


def _own_radio(seen: dict[str, Any]) -> Finding:
    if seen["is_missing"]:
        mend = "copy your qaoi_radio.py to the board, or build with --set node.radio=rockblock"
        return failed("radio", "there is none, so the node does not run", mend)
    if "send" not in seen["can"]:
        return failed("radio", "qaoi_radio.py has no send()", "add send(payload, time_left_ms)")
    if "failure" in seen:
        return failed("radio", f"listen() raised {seen['failure']}", "mend qaoi_radio.py")
    return passed("radio", f"qaoi_radio.py has {', '.join(seen['can'])}")


def _modem(seen: dict[str, Any]) -> Finding:
    if seen["answers_on"]:
        return passed("modem", "it answers")
    if seen.get("answers_off"):
        mend = "change node.modem_sleep_level to the other of 0 and 1"
        return failed("modem", "it answers only when the node has switched it off", mend)
    if seen["echoes"]:
        return failed("modem", "the board hears only itself", "separate the TX and RX wires")
    if seen["bytes"]:
        mend = "check the ground wire, and that the modem is set to 19200 baud"
        return failed("modem", "only noise comes from it", mend)
    return failed(
        "modem",
        f"no answer in {_LISTEN_S} s",
        "check its 5 V, that tx_pin goes to its TXD and rx_pin to its RXD, and the transistor "
        "on modem_sleep_pin",
    )


def _switch(seen: dict[str, Any]) -> Finding:
    part = "modem switch"
    if "answers_off" not in seen:
        return skipped(part, "there is no node.modem_sleep_pin, so the modem is always on")
    if seen["answers_off"]:
        mend = "check the wire and the transistor from node.modem_sleep_pin to its OnOff"
        return failed(part, "it still answers when switched off, and so drains the battery", mend)
    return passed(part, "it is silent when switched off")


def _network_time(visit: Visit, seen: dict[str, Any]) -> Finding:
    part = "network time"
    if "ahead_ms" not in seen:
        return skipped(part, "qaoi_radio.py cannot listen for it")
    if seen["ahead_ms"] is None:
        if bars := _bars(seen):
            return failed(
                part,
                f"not heard in {_LISTEN_S} s, though the modem then showed {bars} of 5 bars",
                "run the check again; if this stays, the modem tells the time only in a session, "
                "so fit a DS3231",
            )
        return failed(part, f"no network in {_LISTEN_S} s", _SKY)
    error_s = seen["ahead_ms"] / 1000 + visit.clock_error_s()
    detail = f"heard after {seen['took_ms'] / 1000:.0f} s, {against_computer(error_s)}"
    if abs(error_s) > _TIME_TOLERANCE_S:
        mend = "check the computer's clock; if that is right, the radio's time is misread"
        return failed(part, detail, mend)
    return passed(part, detail)


def _session(visit: Visit, has_modem: bool, reads_sensor: bool) -> Iterator[Finding]:
    limit_s = min(visit.plan("SLOT_S"), _LONGEST_ATTEMPT_S) + LONGEST_READING_S * reads_sensor + 5
    outcome = visit.probe("send", limit_s, visit.naps_lightly, reads_sensor)
    seen = outcome.seen
    if mishap := _cut_short("send", outcome):
        yield mishap
        return
    if "wait_s" in seen:
        yield failed(
            "send",
            "not tried: the node rests its radio, after failures or at the network's request",
            f"run the check again in {format_seconds(seen['wait_s'])}",
        )
        return

    tokens, sessions = seen["tokens"], _replies(seen, "SBDIX")
    left = f"the node {'has' if tokens >= 0 else 'owes'} {abs(tokens)} token"
    left += "" if abs(tokens) == 1 else "s"
    status = sessions[-1][0] if sessions else None
    if seen["is_delivered"]:
        yield passed("send", f"one message was delivered; {left}")
    elif status is None:
        mend = _SKY if has_modem else "check the radio, and run the check again"
        yield failed("send", f"the message was not delivered; {left}", mend)
    elif status <= _LAST_SUCCESS:
        detail = f"the modem gave status {status}, but the driver counted a loss; {left}"
        yield failed("send", detail, "see the next line")
    else:
        yield failed("send", f"the session gave status {status}; {left}", _MENDS.get(status, _SKY))
    if status is not None and status <= _LAST_SUCCESS:
        yield _buffer(seen)


def _buffer(seen: dict[str, Any]) -> Finding:
    """The driver takes a buffer that is still full, and one more message counted, for proof."""
    session_at = max(at for at, line in enumerate(seen["replies"]) if line.startswith(b"+SBDIX"))
    before = _replies({"replies": seen["replies"][:session_at]}, "SBDS")[-1:]
    after = _replies({"replies": seen["replies"][session_at:]}, "SBDS")[-1:]
    shown = [", ".join(map(str, each[0][:2])) if each else "nothing" for each in (before, after)]
    detail = f"it showed {shown[0]} before the session, and {shown[1]} after"
    if before and after and before[0][0] == 1 and after[0][:2] == [1, (before[0][1] + 1) % 2**16]:
        return passed("+SBDS", f"{detail}, as the driver assumes")
    return failed(
        "+SBDS",
        f"{detail}, where the driver assumes 1, n and then 1, n + 1",
        "the node may count deliveries as losses and send again, so compare `qaoi status` with "
        "your provider's count after a day, and report this with the modem's model",
    )


def _bars(seen: dict[str, Any]) -> int:
    return max((reply[0] for reply in _replies(seen, "CSQ")), default=0)


def _replies(seen: dict[str, Any], command: str) -> list[list[int]]:
    """The numbers of each well-formed reply to that command."""
    form = re.compile(rb"\+%b:((?: *-?\d+,)* *-?\d+) *" % command.encode())
    matches = map(form.fullmatch, seen.get("replies", ()))
    return [[int(field) for field in match[1].split(b",")] for match in matches if match]
