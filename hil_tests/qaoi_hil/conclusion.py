"""From the finished runs of a test to its verdict."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise
from statistics import fmean

from qaoi_field.downlink.progress import FAILED_STATES
from qaoi_hil.context import Context
from qaoi_hil.emulator import Emulator
from qaoi_hil.faults.kinds import possible, withstood
from qaoi_hil.hardware.meter import Meter
from qaoi_hil.judging.ages import Interval, added_age, qaoi_interval
from qaoi_hil.judging.totals import Total
from qaoi_hil.stage import Stage
from qaoi_hil.verdict import Bounded, NotJudged, Power, Readings, StalePlan, UpdateOutcome, Verdict
from qaoi_offline.base.errors import log
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.site.battery import AS_PER_MAH, format_days
from qaoi_offline.solver.battery_life import BatteryEstimate, estimate
from qaoi_offline.solver.policy import evaluate
from qaoi_offline.solver.what_if import replanned

# The measured life may fall this far short.
_LEAST_SHARE_OF_LIFE = 0.95
_ATTEMPT_SPREAD = 0.75  # Three standard deviations of one attempt's charge, over its mean.
_AGREES_WITHIN = 0.05
_MOST_NAMED = 3
_STATES = ("awake", "light", "deep", "modem", "session")


def conclude(
    context: Context, played: Sequence[Emulator], meter: Meter, seed: int, replay: str
) -> Verdict:
    policy, manifest = context.policy, context.bundle.manifest
    emulators = [each for each in played if not each.env.run.drill]
    stages = [stage for each in emulators for stage in each.judge.stages]
    first_run, grounds = stages[0].env.run, [each.ground for each in stages]
    strikes = dict(first_run.schedule.strikes)
    is_calm = not (strikes or first_run.drift or first_run.wander)
    ages = _ages(stages, manifest.slot_s)
    qaoi = fmean(ages) if ages else None

    failures = list(context.failures)
    if hidden := context.failure_count - len(failures):
        failures.append(f"and {hidden:,} more")
    stale_plan = interval = bound = None
    if policy is not context.bundle.policy:
        stale_plan = StalePlan(evaluate(policy).qaoi, evaluate(replanned(policy)).qaoi)
    for plan in filter(None, (context, context.update)):
        own = [each for each in stages if each.context is plan and each.env.planned_slots]
        interval, bound, problem = _judge_age(plan, own, bool(context.failures))
        failures += [problem] if problem and not failures else []
    if context.update:  # Neither plan's figures hold for the whole.
        interval = bound = None
    qaoi_without_faults = None
    if not is_calm and ages and not context.update:
        by_run = (each.ages_at_queries(each.env.ages_under(policy)) for each in stages)
        qaoi_without_faults = fmean(age for run_ages in by_run for age in run_ages)
    update = None
    if context.update:
        update, problem = _update(context.update, emulators[0], meter, "dead-plan" in strikes)
        failures += [problem] if problem and not failures else []

    messages = tuple(message for ground in grounds for *_, message in ground.arrivals)
    failures = failures or _shows_nothing(
        any(stage.ground.arrivals for each in played for stage in each.judge.stages), strikes
    )
    power, shortfall = _power(context, meter, bool(strikes))
    if shortfall:
        failures.append(shortfall)
    timers = [each.judge.readings for each in emulators]
    counts = (sum(getattr(each, name) for each in timers) for name in Readings.__annotations__)
    totals = {
        total.name.lower(): Bounded(
            round(sum(each.judge.totals.counts[total] for each in emulators)),
            round(sum(each.judge.totals.bounds[total] for each in emulators)),
        )
        for total in Total
    }
    not_judged = dict(_gaps(context, played, has_queries=bool(ages))) | context.not_judged
    return Verdict(
        passed=not failures,
        plan_id=manifest.plan_id,
        seed=seed,
        slots=round(
            sum(each.slots_played * each.env.slot_ms for each in stages) / stages[0].env.slot_ms
        ),
        slot_s=manifest.slot_s,
        runs=len(emulators),
        decisions=sum(each.decisions.count for each in stages),
        mismatches=context.mismatches,
        overspent=sum(stage.ground.overspent for each in played for stage in each.judge.stages),
        queries=len(ages),
        qaoi=qaoi,
        predicted_qaoi=manifest.predicted.qaoi,
        qaoi_interval=(interval.low, interval.high) if interval else None,
        confidence=interval.confidence if interval else None,
        attempts=sum(sum(ground.sent) for ground in grounds),
        deliveries=len(messages),
        fallback_attempts=sum(sum(ground.on_fallback) for ground in grounds),
        wake_ups=int(totals["wake_ups"].count),
        state_writes=int(totals["state_writes"].count),
        faults=strikes,
        qaoi_without_faults=qaoi_without_faults,
        stale_plan=stale_plan,
        failures=tuple(failures),
        replay=replay,
        messages=messages,
        drills=tuple(each.env.run.drill for each in played if each.env.run.drill),
        longest_silence=max(map(_longest_silence, emulators)),
        fallback_from=iso_utc(manifest.valid_until) if manifest.valid_until else None,
        fallback_qaoi=manifest.fallback_qaoi,
        power=power,
        readings=Readings(*counts) if any(e.context.node.sample_every for e in stages) else None,
        totals=totals,
        qaoi_bound=bound,
        not_judged=tuple(NotJudged(*each) for each in not_judged.items()),
        update=update,
    )


def _ages(stages: Sequence[Stage], slot_s: int) -> list[float]:
    """Those that queries read, in slots of that length."""
    return [
        age * (each.env.slot_ms / 1000 / slot_s)
        for each in stages
        for age in each.ages_at_queries(each.ground.ages())
    ]


def _expected_qaoi(context: Context) -> tuple[float, float]:
    """As the bundle says, unless another sky is played; and exactly."""
    exact = evaluate(context.policy).qaoi
    is_as_built = context.policy is context.bundle.policy
    return context.bundle.manifest.predicted.qaoi if is_as_built else exact, exact


def _judge_age(
    context: Context, stages: Sequence[Stage], has_failed: bool
) -> tuple[Interval | None, float | None, str | None]:
    """The interval without faults or drift, the bound with them, and the failure if any."""
    if not (ages := _ages(stages, context.bundle.manifest.slot_s)):
        return None, None, None
    # The simulations give the spread about the exact mean; the bundle says where that mean is.
    expected, exact = _expected_qaoi(context)
    for each in stages:
        each.setbacks.add(each.decisions.held)
    qaoi, added = fmean(ages), added_age([each.setbacks for each in stages]) / len(ages)

    def holds(interval: Interval) -> bool:
        # After a setback the node no longer runs as the simulations do, and may also be lucky.
        return qaoi in interval or (added > 0 and qaoi <= interval.high + added)

    runs = [(e.env.first_slot, min(e.env.planned_slots, e.slots_played)) for e in stages]
    # Where faults add far more than chance does, a rough interval will do.
    is_rough = added > 2 * expected
    deployed = replace(context.policy, model=stages[0].env.model)
    interval = qaoi_interval(
        deployed,
        runs,
        expected - exact,
        lambda each: has_failed or holds(each),
        is_rough,
    )
    if interval is None:
        return None, None, None
    problem = (
        f"the measured age at query, {qaoi:.2f} slots, is outside {interval.low:.2f} to "
        f"{interval.high + added:.2f}, where a predicted {expected:.2f} would put it"
    ) + f", with up to {added:.2f} for faults and drift" * (added > 0)
    return interval, interval.high + added, None if holds(interval) else problem


def _update(
    new: Context, emulator: Emulator, meter: Meter, must_go_back: bool
) -> tuple[UpdateOutcome, str | None]:
    """And the failure, if the test did not end as it should."""
    owner, judge, radio = emulator.owner, emulator.updates, new.node.radio_kind
    assert owner
    assert judge
    manifest = new.bundle.manifest
    ages = _ages([each for each in emulator.judge.stages if each.context is new], manifest.slot_s)
    took_over_at, went_back_at = (
        iso_utc(datetime.fromtimestamp(at_ms // 1000, UTC)) if at_ms else None
        for at_ms in (judge.took_over_ms, judge.went_back_ms)
    )
    outcome = UpdateOutcome(
        plan_id=manifest.plan_id,
        state=owner.state,
        parts=len(owner.parts),
        messages=len(owner.posted),
        credits=sum(radio.credits_for(len(part)) for _, part in owner.posted),
        mah=meter.downloads * radio.download_s * radio.session_a / AS_PER_MAH,
        took_over_at=took_over_at,
        went_back_at=went_back_at,
        qaoi=fmean(ages) if ages else None,
        predicted_qaoi=_expected_qaoi(new)[0],
        slot_s=manifest.slot_s,
    )
    state = outcome.state
    if state in (("went_back",) if must_go_back else ("done", "on_trial")):
        return outcome, None
    if state == "no_room" and judge.flash_failed:
        return outcome, None
    if state in FAILED_STATES:
        return outcome, f"the update failed: the node reports it as {state}"
    step = "gone back" if must_go_back and took_over_at else "run the new plan"
    return outcome, f"the node had not said that it has {step} when the test ended; play more slots"


def _gaps(
    context: Context, played: Sequence[Emulator], has_queries: bool
) -> Iterator[tuple[str, str]]:
    """What a test that passes does not show, and why."""
    emulators = [each for each in played if not each.env.run.drill]
    runs, env = [each.env.run for each in played], emulators[-1].env
    own = "your radio's file" if not context.has_modem else "the modem"
    if not any(each.read_own_sensor for each in emulators):
        yield "your sensor's file", "it was not read; add --sensor FILE.py"
    yield f"{own} and the wiring", "the host plays them; run `qaoi check`"
    if context.node.downlink and not context.update:
        yield "an update by downlink", "none was sent; add --update NEW"
    if not has_queries:
        yield "the age at query", "no query fell in the test; play more slots"
    elif env.planned_slots < emulators[-1].slots_played:
        yield "the age after the plan's end", "the prediction ends there"
    if share := sum(each.judge.clock.unbounded_ms for each in emulators):
        stages = [stage for each in emulators for stage in each.judge.stages]
        share /= sum(max(each.slots_played, 1) * each.env.slot_ms for each in stages)
        why = "a fault had upset the clock, and no network had told the time yet"
        yield f"the clock and the exact tokens, {min(share, 1):.1%} of the time", why
    if not any(each.drift or each.wander for each in runs):
        yield "a drifting clock", "none was played; add --drift 1%"
    struck = {name for each in runs for name, count in each.schedule.strikes.items() if count}
    promised = withstood(context)
    if missing := [each for each in promised if each not in struck]:
        names = ", ".join(missing) if len(missing) <= _MOST_NAMED else f"{len(missing)} faults"
        yield f"recovery from {names}", "not played; add --drills, or name them in --faults"
    if context.format < 3:
        why = f"the firmware of bundle format {context.format} does not promise it; build again"
        if missing := [each for each in possible(context) if each not in {*promised, *struck}]:
            yield f"recovery from {', '.join(missing)}", why
        yield "a Ctrl-C that no tool follows up (a tool's visit is played)", why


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
    stages = emulator.judge.stages
    env, times_ms = stages[0].env, [at_ms for each in stages for at_ms, *_ in each.ground.arrivals]
    slots = (0, *map(env.slot_at, times_ms), env.clipped(env.slot_at(emulator.now_ms)))
    return max(later - earlier for earlier, later in pairwise(slots))


def _why_it_differs(
    predicted: BatteryEstimate,
    meter: Meter,
    resting_as: float,
    attempt_as: float,
    recovering_as: float,
) -> str | None:
    charge, days = predicted.daily_charge, meter.days
    attempts, expected_as = meter.attempts[0] / days, predicted.battery.attempt_charge_as
    parts_as = {
        f"by chance or on its first bucket, this run made {attempts:.3g} attempts a day, where a "
        f"long one makes {predicted.attempts_per_day:.3g}": attempts * expected_as
        - charge.attempts,
        f"an attempt took {attempt_as:.2g} As, not {expected_as:.2g}": attempts
        * (attempt_as - expected_as),
        "this run had more or fewer faults and listens than a site": recovering_as / days
        - charge.listening,
        "the node slept otherwise than the estimate assumes": resting_as / days
        - (charge.total - charge.attempts - charge.listening),
    }
    if abs(total_as := sum(parts_as.values())) <= _AGREES_WITHIN * charge.total:
        return None
    return max(parts_as, key=lambda reason: parts_as[reason] * total_as)


def _power(context: Context, meter: Meter, has_faults: bool) -> tuple[Power | None, str | None]:
    """What was measured, and why the battery would not last, if so."""
    if not meter.days:
        return None, None
    seconds_a_day = {state: meter.seconds(state) / meter.days for state in _STATES}
    predicted = estimate(context.bundle.policy)
    if predicted and context.update:
        context.not_judged["the battery's life"] = "it differs by plan; test each without --update"
        charge_as = sum(meter.charge_as(context.policy.scenario, predicted.battery))
        return Power(seconds_a_day, charge_as / meter.days / AS_PER_MAH), None
    if predicted is None or not meter.attempts[0]:
        why = "no attempt was made" if predicted else "the scenario has no [battery]"
        context.not_judged["the battery's life"] = why
        return Power(seconds_a_day), None
    battery = predicted.battery
    resting_as, sending_as, recovering_as = meter.charge_as(context.policy.scenario, battery)
    # How often it sends in a short test is chance, and is judged decision by decision.
    attempt_as = sending_as / meter.attempts[0]
    daily_as = resting_as / meter.days + attempt_as * predicted.attempts_per_day
    life_days = judged_days = battery.usable_as / (daily_as + recovering_as / meter.days)
    if has_faults:
        judged_days = battery.usable_as / daily_as
        what = (
            f"the charge that faults took, {recovering_as / meter.days / AS_PER_MAH:.2g} mAh a day"
        )
        context.not_judged[what] = "a site sees far fewer; the life was judged without it"
    power = Power(
        seconds_a_day,
        mah_per_day=(resting_as + sending_as + recovering_as) / meter.days / AS_PER_MAH,
        predicted_mah_per_day=predicted.daily_charge.total / AS_PER_MAH,
        attempt_charge_as=attempt_as,
        life_days=life_days,
        difference=_why_it_differs(predicted, meter, resting_as, attempt_as, recovering_as),
    )
    # The emulated modem's times are random, so the mean of a few attempts may be well off.
    by_chance = (
        _ATTEMPT_SPREAD / math.sqrt(meter.attempts[0]) * sending_as / (resting_as + sending_as)
    )
    wanted_days = battery.wanted_life_days
    if not wanted_days:
        context.not_judged["the battery's life"] = "the scenario asks for none in battery.life"
    if not wanted_days or judged_days >= (_LEAST_SHARE_OF_LIFE - by_chance) * wanted_days:
        return power, None
    return power, (
        f"the battery would last {format_days(judged_days)}, not {format_days(wanted_days)}: the "
        f"node draws {resting_as / meter.days / AS_PER_MAH:.3g} mAh a day between attempts, and "
        f"{attempt_as:.3g} As in each"
    )
