"""Recovering attempts and fitting the channel, where the simulation knows the truth."""

import functools
import tomllib
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from field_support import VALLEY, flight, payload, under
from qaoi import load, solve
from qaoi_field.advice import advise
from qaoi_field.attempts import recover
from qaoi_field.delivery import LoggedAttempt
from qaoi_field.plans import Plan
from qaoi_field.traffic import by_modem
from qaoi_offline.site.contacts import sky_view
from qaoi_offline.site.scenario import from_document
from support import REFERENCE


@functools.cache
def valley(mask=35, horizon="30d", **energy):
    values = {"channel.min_elevation": mask, "clock.horizon": horizon}
    values |= {f"energy.{key}": value for key, value in energy.items()}
    return solve(from_document(tomllib.loads(VALLEY), values=values))


def reviewed(policy, entries):
    (traffic,) = by_modem(entries)
    return traffic, Plan(policy, policy.scenario, None, entries[0].time, entries[-1].time)


def logged(timeline, slots, delivered):
    rows = zip(slots.tolist(), delivered.tolist(), strict=True)
    return [LoggedAttempt(timeline.time_of(slot), "", outcome) for slot, outcome in rows]


def holds(estimate, truth):
    return estimate.low <= truth <= estimate.high


@pytest.mark.parametrize(
    ("energy", "least_share"),
    [({}, 0.98), ({"charge": "delivery"}, 0.98), ({"refill": "random"}, 0.7)],
    ids=["steady", "airtime", "random"],
)
def test_failed_attempts_are_found_where_they_were(energy, least_share):
    policy = valley(horizon="10d", **energy)
    trace, deliveries = flight(policy, seed=1)
    recovery = recover(*reviewed(policy, deliveries))
    found = recovery.attempts
    slots = (found.times_s[~found.delivered] - policy.model.timeline.start.timestamp()) // 60
    lost = trace.sent & ~trace.delivered
    first, last = trace.delivered.nonzero()[0][[0, -1]]
    assert lost[slots.astype(int)].mean() >= least_share
    assert len(slots) / found.histories == pytest.approx(lost[first:last].sum(), rel=0.1)
    assert recovery.explained > 0.98


def test_attempts_off_the_plan_and_restarts_leave_the_rest_in_place():
    policy = valley(horizon="10d")
    trace, deliveries = flight(policy, seed=1)
    numbers = np.cumsum(trace.sent)[trace.delivered] + 65_500
    numbers[10:] += 1  # One more attempt, to hear the time.
    numbers[30:] -= numbers[30] - 1
    flags = {20: 32, 21: 32, 30: 16}
    strayed = [
        replace(each, payload=payload(number, each.time, flags=flags.get(index, 0)))
        for index, (each, number) in enumerate(zip(deliveries, numbers, strict=True))
    ]
    found = recover(*reviewed(policy, strayed)).attempts
    slots = (found.times_s - policy.model.timeline.start.timestamp()) // 60
    assert trace.sent[slots.astype(int)].mean() > 0.97
    assert found.count > 0.85 * trace.sent.sum()


@pytest.mark.parametrize("refill", ["steady", "random"])
def test_a_mask_guessed_too_low_is_found_and_mended(refill):
    planned, best = valley(25, refill=refill), valley(35, refill=refill)
    flown = under(planned, best.scenario)
    advice = advise(*reviewed(planned, flight(flown, seed=2)[1]))
    assert advice.verdict == "differs"
    assert holds(advice.fit.mask, 35) and advice.fit.mask.high - advice.fit.mask.low < 6
    assert tomllib.loads(advice.lines) == {"channel": advice.values}
    replanned = solve(planned.scenario.with_values(advice.settings))
    assert under(replanned, best.scenario).metrics.qaoi < 1.15 * best.metrics.qaoi
    promised_gain = advice.as_planned.qaoi / advice.replanned.qaoi
    assert promised_gain == pytest.approx(flown.metrics.qaoi / best.metrics.qaoi, rel=0.2)


def test_a_right_scenario_is_left_alone():
    advice = advise(*reviewed(valley(), flight(valley(), seed=2)[1]))
    assert (advice.verdict, advice.fit.mask, advice.bursts) == ("agrees", None, None)
    assert advice.values["min_elevation"] == 35


@pytest.mark.parametrize("days", [0.3, 2, 6])
def test_a_few_days_are_too_short_to_tell(days):
    advice = advise(*reviewed(valley(), flight(valley(), seed=2, slots=int(days * 1440))[1]))
    assert (advice.verdict, advice.lines) == ("too_short", None)


@pytest.mark.parametrize("edit", [{"channel.longitude": 100}, {"channel.min_elevation": 35}])
def test_the_log_of_another_plan_is_not_fitted(edit):
    deliveries = flight(under(valley(25), valley(35).scenario), seed=1)[1]
    advice = advise(*reviewed(solve(valley(25).scenario.with_values(edit)), deliveries))
    assert (advice.verdict, advice.lines) == ("unknown", None)
    assert "Give the bundle that the node ran" in advice.reason


@pytest.mark.parametrize("needs", ["its whole slot", "an instant"])
def test_a_logger_of_any_firmware_shows_the_mask_and_the_loss(needs):
    planned, truth = valley(10, "10d"), valley(35, "10d")
    slots, loss = np.arange(0, 14_400, 11), truth.model.loss[::11]
    if needs == "an instant":
        times = [truth.model.timeline.time_of(slot) for slot in slots.tolist()]
        highest = sky_view(truth.scenario, times).elevations.max(axis=0)
        loss = np.where(highest < 35, 1, np.interp(highest, [35, 70], [0.5, 0.1]))
    delivered = np.random.default_rng(1).random(len(slots)) >= loss
    fit = advise(*reviewed(planned, logged(truth.model.timeline, slots, delivered))).fit
    assert fit.mask.value == pytest.approx(35, abs=1)
    for elevation, estimate in fit.loss.items():
        assert estimate.value == pytest.approx(np.interp(elevation, [35, 70], [0.5, 0.1]), abs=0.1)


@functools.cache
def geo():
    return solve(load(REFERENCE / "geo-average.toml", {"channel.loss": 0.05}))


def test_a_constant_loss_has_the_binomial_interval():
    delivered = np.random.default_rng(1).permutation(400) >= 120
    advice = advise(*reviewed(geo(), logged(geo().model.timeline, np.arange(400), delivered)))
    (estimate,) = advice.fit.loss.values()
    margin = 1.645 * (0.3 * 0.7 / 400) ** 0.5
    assert estimate == pytest.approx((0.3, 0.3 - margin, 0.3 + margin), abs=0.01)
    assert (advice.lines, advice.bursts) == ("[channel]\nloss = 0.3", None)


def retried(random, share, length_s, loss, reports, spacing_s=48):
    """Half-hourly reports, each tried up to eight times, through outages in continuous time."""
    mean_s = np.tile([length_s * (1 - share) / max(share, 1e-9), length_s], 50_000)
    changes_s, attempts = np.cumsum(random.exponential(mean_s)), []
    for at_s in range(0, 1800 * reports, 1800):
        for time_s in range(at_s, at_s + 8 * spacing_s, spacing_s):
            delivered = np.searchsorted(changes_s, time_s) % 2 == 0 and random.random() >= loss
            time = geo().model.timeline.start + timedelta(seconds=time_s)
            attempts.append(LoggedAttempt(time, "", bool(delivered)))
            if delivered:
                break
    return attempts


@pytest.mark.parametrize(("share", "length_s", "loss"), [(0.18, 70, 0.03), (0.3, 1200, 0.2)])
def test_outages_are_fitted_with_the_loss_outside_them(share, length_s, loss):
    attempts = retried(np.random.default_rng(1), share, length_s, loss, reports=1500)
    advice = advise(*reviewed(geo(), attempts))
    found = advice.outages
    assert (advice.verdict, found.verdict) == ("differs", "found")
    assert holds(found.share, share) and found.share.high - found.share.low < 0.12
    assert holds(found.length_s, length_s) and found.length_s.high < 2 * found.length_s.low
    assert holds(advice.fit.loss[0], loss)
    assert tomllib.loads(advice.lines) == {"channel": advice.values}
    mended = solve(geo().scenario.with_values(advice.settings | {"clock.horizon": "1d"}))
    assert advise(*reviewed(mended, attempts)).verdict == "agrees"


def test_outages_that_a_log_rules_out_are_taken_out():
    planned = solve(load(REFERENCE / "outages" / "tracker.toml"))
    advice = advise(*reviewed(planned, retried(np.random.default_rng(1), 0, 1, 0.2, reports=600)))
    assert (advice.verdict, advice.outages.verdict) == ("differs", "none")
    assert advice.values == {"loss": pytest.approx(0.2, abs=0.03), "outage_share": 0}


def test_a_log_without_retries_cannot_tell_and_keeps_the_outages_given():
    planned = solve(load(REFERENCE / "outages" / "tracker.toml"))
    attempts = retried(np.random.default_rng(1), 0.18, 70, 0.03, reports=600)
    first_tries = [each for each in attempts if each.time.timestamp() % 1800 == 0]
    advice = advise(*reviewed(planned, first_tries))
    assert (advice.verdict, advice.outages.verdict) == ("agrees", "cannot_tell")
    assert advice.values == {"loss": pytest.approx(0.03, abs=0.04)}
    assert "cannot tell" in advice.outages.describe()


def test_bursts_are_reported():
    # A first try fails one time in five, and a retry a minute later one time in two.
    random, attempts = np.random.default_rng(1), []
    for number in range(400):
        time, loss = geo().model.timeline.time_of(30 * number), 0.2
        while random.random() < loss:
            attempts.append(LoggedAttempt(time, "", False))
            time, loss = time + timedelta(minutes=1), 0.5
        attempts.append(LoggedAttempt(time, "", True))
    bursts = advise(*reviewed(geo(), attempts)).bursts
    assert (bursts.loss, bursts.other_loss) == pytest.approx((0.5, 0.2), abs=0.07)


def test_deliveries_without_a_pass_point_to_a_wrong_site_or_zone():
    policy = solve(load(REFERENCE / "contacts-steady.toml"))
    slots = np.arange(0, policy.model.horizon, 10)
    advice = advise(*reviewed(policy, logged(policy.model.timeline, slots, slots >= 0)))
    assert advice.verdict == "unknown"
    assert "no satellite in view" in advice.reason
