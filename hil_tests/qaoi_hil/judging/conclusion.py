"""From the finished runs of a test to its verdict."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import fmean

from qaoi_hil.context import Context
from qaoi_hil.emulator import Emulator
from qaoi_hil.hardware.meter import Meter
from qaoi_hil.judging.confidence import qaoi_interval
from qaoi_hil.verdict import Power, Readings, StalePlan, Verdict
from qaoi_offline.base.errors import log
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.site.battery import AS_PER_MAH, format_days
from qaoi_offline.solver.battery_life import estimate
from qaoi_offline.solver.policy import evaluate
from qaoi_offline.solver.solve import solve

# The measured life may fall this far short, since the emulated modem's times are random.
_LEAST_SHARE_OF_LIFE = 0.95
_STATES = ("awake", "light", "deep", "modem", "session")


def conclude(
    context: Context, played: Sequence[Emulator], meter: Meter, seed: int, replay: str
) -> Verdict:
    policy, manifest = context.policy, context.bundle.manifest
    emulators = [emulator for emulator in played if not emulator.env.run.drill]
    first_run, grounds = emulators[0].env.run, [emulator.judge.ground for emulator in emulators]
    strikes = dict(first_run.schedule.strikes)
    is_calm = not (strikes or first_run.drift or first_run.wander)
    ages = [
        age
        for emulator in emulators
        for age in emulator.ages_at_queries(emulator.judge.ground.ages())
    ]
    qaoi = fmean(ages) if ages else None

    failures = list(context.failures)
    if hidden := context.failure_count - len(failures):
        failures.append(f"and {hidden:,} more")
    # The simulations give the spread about the exact mean; the bundle says where that mean is.
    exact, stale_plan = evaluate(policy).qaoi, None
    if policy is not context.bundle.policy:
        stale_plan = StalePlan(exact, evaluate(solve(policy.scenario, model=policy.model)).qaoi)
    expected = exact if stale_plan else manifest.predicted.qaoi
    kept_to_tables = not any(emulator.judge.departures.count for emulator in emulators)
    must_hold = qaoi if is_calm and kept_to_tables and not failures else None
    stretches = [(emulator.env.first_slot, emulator.env.planned_slots) for emulator in emulators]
    deployed = replace(policy, model=emulators[0].env.model)
    interval = qaoi_interval(deployed, stretches, expected - exact, must_hold) if ages else None
    if must_hold is not None and interval and must_hold not in interval:
        failures.append(
            f"the measured age at query, {must_hold:.2f} slots, is outside {interval.low:.2f} to "
            f"{interval.high:.2f}, where a predicted {expected:.2f} would put it"
        )
    qaoi_without_faults = None
    if not is_calm and ages:
        by_run = (
            emulator.ages_at_queries(emulator.env.ages_under(policy)) for emulator in emulators
        )
        qaoi_without_faults = fmean(age for run_ages in by_run for age in run_ages)

    messages = tuple(message for ground in grounds for *_, message in ground.arrivals)
    failures = failures or _shows_nothing(bool(messages), strikes)
    power, shortfall = _power(context, meter)
    if shortfall and not strikes:
        failures.append(shortfall)
    timers = [emulator.judge.readings for emulator in emulators]
    counts = (sum(getattr(each, name) for each in timers) for name in Readings.__annotations__)
    return Verdict(
        passed=not failures,
        plan_id=manifest.plan_id,
        seed=seed,
        slots=sum(emulator.slots_played for emulator in emulators),
        slot_s=manifest.slot_s,
        runs=len(emulators),
        decisions=sum(emulator.judge.decisions.count for emulator in emulators),
        mismatches=context.mismatches,
        overspent=sum(emulator.judge.ground.overspent for emulator in played),
        queries=len(ages),
        qaoi=qaoi,
        predicted_qaoi=manifest.predicted.qaoi,
        qaoi_interval=(interval.low, interval.high) if interval else None,
        confidence=interval.confidence if interval else None,
        attempts=sum(sum(ground.sent) for ground in grounds),
        deliveries=len(messages),
        fallback_attempts=sum(sum(ground.on_fallback) for ground in grounds),
        wake_ups=sum(emulator.wake_ups for emulator in emulators),
        state_writes=sum(emulator.state_writes for emulator in emulators),
        faults=strikes,
        qaoi_without_faults=qaoi_without_faults,
        stale_plan=stale_plan,
        failures=tuple(failures),
        replay=replay,
        messages=messages,
        drills=tuple(emulator.env.run.drill for emulator in played if emulator.env.run.drill),
        longest_silence=max(map(_longest_silence, emulators)),
        fallback_from=iso_utc(manifest.valid_until) if manifest.valid_until else None,
        fallback_qaoi=manifest.fallback_qaoi,
        power=power,
        readings=Readings(*counts) if context.node.sample_every else None,
    )


def _shows_nothing(has_messages: bool, strikes: dict[str, int]) -> list[str]:
    if not has_messages:
        mend = "play more slots" + (", or fewer faults" if strikes else "")
        return [f"no message arrived, so this test does not show that the node can deliver; {mend}"]
    if idle := ", ".join(name for name, count in strikes.items() if not count):
        problem = f"{idle} found no occasion to strike; play more slots"
        if not any(strikes.values()):
            return [problem]
        log.warning(problem)
    return []


def _longest_silence(emulator: Emulator) -> int:
    slots = [emulator.env.slot_at(at_ms) for at_ms, *_ in emulator.judge.ground.arrivals]
    return max(later - earlier for earlier, later in pairwise((0, *slots, emulator.slots_played)))


def _power(context: Context, meter: Meter) -> tuple[Power | None, str | None]:
    """What was measured, and why the battery would not last, if so."""
    if not meter.days:
        return None, None
    seconds_a_day = {state: meter.seconds(state) / meter.days for state in _STATES}
    predicted = estimate(context.bundle.policy)
    if predicted is None or not meter.attempts:
        return Power(seconds_a_day), None
    battery = predicted.battery
    resting_as, sending_as = meter.charge_as(context.policy.scenario, battery)
    # How often it sends in a short test is chance, and is judged decision by decision.
    attempt_as = sending_as / meter.attempts
    life_days = battery.usable_as / (
        resting_as / meter.days + attempt_as * predicted.attempts_per_day
    )
    power = Power(
        seconds_a_day,
        mah_per_day=(resting_as + sending_as) / meter.days / AS_PER_MAH,
        predicted_mah_per_day=predicted.daily_charge.total / AS_PER_MAH,
        attempt_charge_as=attempt_as,
        life_days=life_days,
    )
    wanted_days = battery.wanted_life_days
    if not wanted_days or life_days >= _LEAST_SHARE_OF_LIFE * wanted_days:
        return power, None
    return power, (
        f"the battery would last {format_days(life_days)}, not {format_days(wanted_days)}: the "
        f"node draws {resting_as / meter.days / AS_PER_MAH:.3g} mAh a day between attempts, and "
        f"{attempt_as:.3g} As in each"
    )
