"""What `qaoi status` and `qaoi flash` ask of the board."""

from qaoi_node import app
from qaoi_node.node import Node
from qaoi_node.table import load_plan

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def report() -> "dict[str, object]":
    """The state that the node would start with now. Nothing is written."""
    plan = load_plan()
    saved, boot, keeper = app.recall(plan)
    clock = keeper.clock
    # Of a lost time, what the RTC shows says more than the guess.
    unix_s = (clock.rtc_ms() if clock.is_lost else clock.now_ms()) // 1000
    try:
        driver: "Any" = app.radio_of(plan, clock)
    except Exception:
        driver = None
    node = Node(plan, saved, boot, keeper, driver, app.user_energy(plan))
    schedule, update = node.schedule, None
    if node.downlink:
        from qaoi_node.update_format import PHASES

        update = {"phase": PHASES.split()[node.downlink.phase], "ignored": node.downlink.ignored}
    return {
        "plan_id": plan.PLAN_ID,
        "unix_s": unix_s,
        "time_lost": bool(schedule.time_lost),
        "state": saved.condition,
        "tables_damaged": not (schedule.main.is_whole() and schedule.fallback.is_whole()),
        "plan_doubted": bool(schedule.is_doubted),
        "on_fallback": schedule.on_fallback,
        "slot": schedule.slot,
        "age": max(schedule.age, 1),
        "tokens": max(schedule.tokens, 0),
        "bucket": plan.BUCKET,
        "attempts": node.radio.attempts,
        "deliveries": node.radio.deliveries,
        "listens": node.search.looks * node.radio.can_listen,
        "sensor_errors": node.sensor.errors,
        "radio_errors": node.radio.errors,
        "readings_dropped": node.backlog.dropped if node.backlog else None,
        "update": update,
        "resets": {
            "power": boot.power,
            "watchdog": boot.watchdog,
            "crash": boot.crash,
            "other": boot.other,
        },
        "light_sleep_works": boot.light_sleep_works,
        "clock_rate_ppm": clock.rate_ppm if keeper.measured_s else None,
        "rtc_works": clock.is_checked if plan.RTC else None,
    }


def adopt_rtc() -> "bool | None":
    """The RTC has just been set by hand. Returns whether a DS3231, if there is one, took it."""
    plan = load_plan()
    keeper = app.recall(plan)[2]
    keeper.adopt_rtc()
    app.hand_over(keeper, False)
    return keeper.clock.is_checked if plan.RTC else None
