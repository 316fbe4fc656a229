"""Reads the node state of formats 1 and 2. A node imports this only if it finds one."""

import struct

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

# Format 2 continues format 1.
_LAYOUTS = {1: "<BIqqiBqIIII", 2: "<BIqqiBqIIIIqqqqiIBIiBBBqBBBBIIIIBBI"}
_FIELDS = (
    "format generation unix_s age_s tokens time_lost harvest_count attempts deliveries "
    "sensor_errors radio_errors anchor_ms rtc_ms heard_ms slip_ms rate_ppm learnt_s surprises "
    "plan_tag doubt is_doubted misses patience strain_s is_planned sensor_works sensor_skips "
    "sensor_hangs power_resets watchdog_resets crash_resets other_resets was_reset sensor_trial "
    "pause_s"
)


def upgrade(data: bytes) -> "tuple[int, list[Sequence[int]]] | None":
    """The generation, and the sections of format 3. None if this is neither format."""
    layout = _LAYOUTS.get(data[0]) if data else None
    if not layout or len(data) != struct.calcsize(layout):
        return None
    old = dict(zip(_FIELDS.split(), struct.unpack(layout, data) + (0,) * 24))

    def take(names: str) -> "list[int]":
        return [old[name] for name in names.split()]

    # Without an anchor the RTC is taken at its word, as after an end on purpose.
    is_planned = old["is_planned"] or not (old["anchor_ms"] or old["time_lost"])
    anchor_ms = old["anchor_ms"] or old["unix_s"] * 1000
    # The timekeeper's LOST, MISSED, RESTARTED and KNOWN.
    is_in_doubt = old["misses"] or old["surprises"]
    time_state = 5 if old["time_lost"] else 2 if is_in_doubt else int(bool(old["was_reset"]))
    measuring_ms = old["heard_ms"] and anchor_ms - old["heard_ms"] + 1
    return old["generation"], [
        take("plan_tag unix_s age_s tokens time_lost")
        + [0, 0 if old["time_lost"] else 1000, 0, 0]
        + take("doubt is_doubted")
        + [old["attempts"] % 5]
        + take("strain_s pause_s"),
        [time_state, anchor_ms, old["anchor_ms"] - old["rtc_ms"]]
        + take("rate_ppm learnt_s")
        + [0, measuring_ms, old["slip_ms"], measuring_ms // 1000, 0],
        (),
        take("sensor_errors sensor_works sensor_hangs sensor_skips"),
        # Every step is on trial, and the sensor's is marked if it was being read.
        [is_planned, 2 * (old["sensor_trial"] == 2), 7, 0, 0]
        + take("power_resets watchdog_resets crash_resets other_resets"),
        take("attempts deliveries radio_errors") + [0],
        take("harvest_count"),
        (),
    ]
