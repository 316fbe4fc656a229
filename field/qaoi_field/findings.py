"""A review in words, for the terminal and the page alike."""

from collections.abc import Callable, Mapping
from datetime import datetime
from typing import NamedTuple

from qaoi_field.advice import Advice
from qaoi_field.ages import QueryAges, has_timed_queries
from qaoi_field.attempts import counted
from qaoi_field.fit import CONFIDENCE, Estimate
from qaoi_field.health import minute
from qaoi_field.plans import Promise
from qaoi_field.review import ModemReview, Review
from qaoi_field.traffic import counts, describe_counts
from qaoi_offline.base.units import format_seconds
from qaoi_offline.solver.metrics import PERCENTILES, AgeDistribution

_SILENCES_NAMED = 5
_USUAL_DELAY_S = 60  # A session and its way to the provider.
_LEAST_GAIN = 0.03
_FAULTLESS = 0.9
MEASURED, PREDICTED = "in the field", "predicted"
PLANNED, ON_AS_MANY = "qaoi on its budget", "qaoi on as many"
MEANINGS = {
    MEASURED: "the scenario's queries, over the log",
    PREDICTED: "what the plan promises on the scenario's channel",
    PLANNED: "a plan for the scenario as it stands",
    ON_AS_MANY: "a plan that may pay for as many deliveries as the log has",
}
_FLAG_MEANINGS: Mapping[str, str] = {
    "fallback": "sent on the fallback, which the prediction does not cover",
    "time_lost": "sent without the time, and timed here by arrival",
    "tables_damaged": "sent with a damaged table; flash again",
    "sensor_failed": "without a reading, and so not counted as messages",
    "state_lost": "sent after the node lost its state",
    "plan_doubted": "sent while the node doubted its plan",
}
_UPDATE_STEPS = {
    "receiving": "it is receiving an update",
    "waiting": "it holds an update, and waits for that plan's start",
    "on_trial": "its new plan is on trial",
}


class AgeRow(NamedTuple):
    """Ages are in slots."""

    name: str
    mean: float
    percentiles: list[float]
    messages_per_day: float


def promises(modem: ModemReview, review: Review) -> dict[str, Promise]:
    """What to hold the log against; the most telling comes first."""
    if modem.traffic.ours:
        return {PREDICTED: review.predicted}
    return ({ON_AS_MANY: modem.on_as_many} if modem.on_as_many else {}) | {
        PLANNED: review.predicted
    }


def age_rows(modem: ModemReview, review: Review) -> list[AgeRow]:
    def row(name: str, ages: QueryAges | AgeDistribution, messages_per_day: float) -> AgeRow:
        percentiles = [float(ages.percentile(p)) for p in PERCENTILES]
        return AgeRow(name, ages.mean or 0, percentiles, messages_per_day)

    rows = [row(name, p.ages, p.messages_per_day) for name, p in promises(modem, review).items()]
    if modem.reads.mean is None:
        return rows
    return [row(MEASURED, modem.reads, modem.messages_per_day or 0), *rows]


def span(modem: ModemReview) -> str:
    times = modem.traffic.times
    return f"{minute(min(times))} to {minute(max(times))} UTC"


def health(modem: ModemReview) -> str:
    """One line: healthy, or what is wrong and since when."""
    if problems := modem.health.problems:
        return f"needs attention: {'; '.join(each.text for each in problems)}"
    text = f"healthy as of {minute(modem.health.as_of)}"
    if failure := modem.health.failed_update:
        text += f"; {failure.text}"
    elif (reports := modem.history.reports) and (step := _UPDATE_STEPS.get(reports[-1][1].phase)):
        text += f"; {step}"
    if modem.silences:
        return f"{text}; its last silent spell ended {minute(max(e.end for e in modem.silences))}"
    return text


def log_end(review: Review, now: datetime) -> str:
    last = max(time for each in review.modems for time in each.history.whole.times)
    if (ago_s := (now - last).total_seconds()) < 0:
        return f"The log ends at {minute(last)} UTC, which is {format_seconds(-ago_s)} from now."
    return (
        f"The log ends {format_seconds(ago_s)} ago, at {minute(last)} UTC. If it is up to date, "
        "add --until now, so that the time since then counts."
    )


def comparison(modem: ModemReview, review: Review) -> str:
    real, slot_s = modem.reads.mean, review.slot_s
    if not modem.messages:
        return "No message brought a reading, so there is no age to tell."
    if real is None:
        return "The log is too short to tell the age: no query falls between two deliveries."
    text = f"The age at query was {format_seconds(real * slot_s)}"
    if interval := modem.chance.interval:
        text += f" ({CONFIDENCE:.0%} interval: {_range(interval, slot_s)})"
    if modem.messages_per_day:
        text += f" on {_rate(modem.messages_per_day)} messages a day"
    if not (other := modem.on_as_many):
        predicted = format_seconds(review.predicted.ages.mean * slot_s)
        return f"{text}; the plan predicts {predicted}.{_by_chance(modem, slot_s)}"
    channel = "fitted" if modem.advice.values else "scenario's"
    return (
        f"{text}. Allowed as many, qaoi would reach {format_seconds(other.ages.mean * slot_s)} "
        f"with {_rate(other.messages_per_day)} a day, if the {channel} channel holds."
    )


def _by_chance(modem: ModemReview, slot_s: float) -> str:
    chance, mean = modem.chance, modem.reads.mean
    if not chance.plan_range or mean is None:
        return ""
    verdict = "the log shows no real difference"
    if chance.differs:
        way = "older" if mean > chance.plan_range[1] else "fresher"
        verdict = f"the data really was {way} than predicted"
    elif not chance.plan_range[0] <= mean <= chance.plan_range[1]:
        verdict = "the difference is slight"
    shown = _range(chance.plan_range, slot_s)
    return f" Over these dates, chance alone gives {shown}, so {verdict}."


def facts(modem: ModemReview, review: Review) -> list[tuple[str, str]]:
    """Each with its heading."""
    rows = [*_plans(modem), ("queries", _queries(modem, review))]
    rows.append(("records", describe_counts(counts([modem.traffic]))))
    if modem.traffic.received:
        rows.append(("credits", _credits(modem, review)))
    if credits := modem.history.downlink_credits:
        text = f"{credits:,} credits in the whole log"
        if not modem.history.lists_downlink:
            text = f"about {text}, besides; it lists none, so this is by the node's reports"
        rows.append(("downlink", text))
    attempts, delivered = counted(modem.traffic)
    if attempts:
        source = ", by the sequence numbers" if modem.traffic.ours else " at the gateway"
        source *= not modem.traffic.attempts
        rows.append(("attempts", f"{attempts - delivered:,} of {attempts:,} failed{source}"))
    if (missing := modem.health.readings_missing) is not None:
        rows.append(("timed readings", f"{missing:,} missing" if missing else "none missing"))
    rows += _silences(modem)
    rows += [(flag, f"{count:,} {_FLAG_MEANINGS[flag]}") for flag, count in modem.flags.items()]
    return rows


def cautions(modem: ModemReview, review: Review) -> list[str]:
    scenario, slot_s = review.plan.scenario, review.slot_s
    found = [each.advice for each in modem.health.problems]
    found += _left_out(modem)
    expected_s = (scenario.settings.channel.latency + 1) * slot_s + _USUAL_DELAY_S
    if modem.delay_s is not None and not -_USUAL_DELAY_S <= modem.delay_s <= expected_s:
        way, mend = "after", "if the delay is on the ground, set channel.latency; else "
        if modem.delay_s < 0:
            way, mend = "before", ""
        found.append(
            f"Messages arrive {format_seconds(abs(modem.delay_s))} {way} the time in them, at the "
            f"median; {mend}check the node's clock and the log's time zone."
        )
    if (cap := scenario.settings.policy.max_age) and (modem.reads.ages > cap).any():
        found.append(
            f"The prediction stops counting at {format_seconds(cap * slot_s)} (policy.max_age), "
            "and the age in the field does not."
        )
    if modem.advice.fit and not (modem.traffic.attempts or review.plan.bundle):
        found.append(
            "The failed attempts are placed by this scenario's plan. If the scenario has changed "
            "since the node was flashed, the fit is wrong; give the node's bundle."
        )
    if modem.advice.fit and (explained := modem.advice.explained or 1) < _FAULTLESS:
        found.append(
            f"The node left its plan in {1 - explained:.0%} of the gaps between deliveries, as "
            "after resets or other faults. Failures of its own count as loss, so the fitted loss "
            "may be too high; `qaoi status` shows them."
        )
    if modem.advice.bursts:
        found.append(modem.advice.bursts.describe())
        if not modem.advice.outages:
            found[-1] += " This kind of channel has no outages, so its prediction is too hopeful."
    if modem.advice.outages and (doubt := modem.advice.outages.describe()):
        found.append(doubt)
    return found


def estimates(advice: Advice) -> list[tuple[str, str, str]]:
    """What was fitted: its name, its value and its interval."""

    def row(name: str, estimate: Estimate, show: Callable[[float], str]) -> tuple[str, str, str]:
        value, low, high = map(show, estimate)
        return name, value, f"{low} to {high}"

    if not (fit := advice.fit):
        return []
    rows = []
    if advice.by_elevation and fit.mask:
        rows.append(row("mask", fit.mask, "{:.1f}°".format))
    elif advice.by_elevation:
        lowest = fit.elevations[fit.elevations >= 0].min()
        rows.append(("mask", "none seen", f"{lowest:.0f}° or lower"))
    for elevation, loss in fit.loss.items():
        name = f"loss at {elevation:g}°" if advice.by_elevation else "loss"
        rows.append(row(name, loss, "{:.2f}".format))
    if (outages := advice.outages) and outages.share and outages.length_s:
        rows.append(row("outage share", outages.share, "{:.2f}".format))
        rows.append(row("outage length", outages.length_s, format_seconds))
    elif outages:
        rows.append(("outages", "none seen" if outages.verdict == "none" else "cannot tell", ""))
    return rows


def gain(advice: Advice, slot_s: float) -> str | None:
    if not advice.as_planned or not advice.replanned:
        return None
    old, new = advice.as_planned.qaoi, advice.replanned.qaoi
    old_text, new_text = (format_seconds(each * slot_s) for each in (old, new))
    if new > old * (1 - _LEAST_GAIN):
        return (
            f"On the fitted channel the plan gives {old_text}, and a new one gains next to nothing."
        )
    text = (
        f"On the fitted channel the plan gives {old_text}, and a plan made with these lines "
        f"{new_text}: {1 - new / old:.0%} less."
    )
    return text if advice.verdict == "differs" else f"{text} That may be chance, so keep the plan."


def _plans(modem: ModemReview) -> list[tuple[str, str]]:
    history = modem.history
    if len(history.stretches) < 2:
        return []
    texts = [
        f"{each.plan or 'unnamed'} "
        + (f"took over by {minute(each.since)}" if each.since else "from the log's start")
        + f": {len(each.traffic.ours):,} message{'s' * (len(each.traffic.ours) != 1)}, "
        + ("compared here" if each is history.compared else "left out")
        for each in history.stretches
    ]
    return [("" if at else "plans", text) for at, text in enumerate(texts)]


def _left_out(modem: ModemReview) -> list[str]:
    history = modem.history
    compared, latest = history.compared, history.stretches[-1]
    if history.is_of_another_plan(compared):
        return [
            f"No message here is from plan {history.plan_id}, so the prediction and the fit may be "
            f"wrong; give the bundle whose plan's id begins {compared.plan}."
        ]
    if history.is_of_another_plan(latest):
        return [
            "The node runs another plan now. Its silences are held only against its own habit; for "
            f"more, give the bundle of plan {latest.plan or 'that was flashed last'}."
        ]
    return []


def _queries(modem: ModemReview, review: Review) -> str:
    scenario = review.plan.scenario
    text = f"{modem.reads.weights.sum():,.0f} after the first message"
    if not has_timed_queries(scenario):
        text = "random, and not in a log, so every slot counts alike"
    if latency := scenario.settings.channel.latency:
        text += f"; ages include the latency of {format_seconds(latency * review.slot_s)}"
    return text


def _credits(modem: ModemReview, review: Review) -> str:
    if (monthly := modem.credits_per_month) is None:
        return f"{modem.credits:,}"
    text = f"{modem.credits:,}, or {monthly:,.0f} a month"
    if modem.update_credits:
        text += f" without the downlink's {modem.update_credits:,}"
    if not modem.traffic.ours:
        return text
    return f"{text}; the plan predicts {review.airtime.credits_per_month:,.0f}"


def _silences(modem: ModemReview) -> list[tuple[str, str]]:
    """The longest, each in a row of its own."""
    texts = [
        f"{format_seconds(each.seconds)} from {minute(each.start)}"
        + ", and not over" * each.is_ongoing
        + (f": {each.cause}" if each.cause else "")
        for each in modem.silences[:_SILENCES_NAMED]
    ]
    if more := len(modem.silences) - len(texts):
        texts.append(f"and {more:,} shorter")
    return [("" if at else "silent spells", text) for at, text in enumerate(texts or ["none"])]


def _range(ages: tuple[float, float], slot_s: float) -> str:
    return " to ".join(format_seconds(each * slot_s) for each in ages)


def _rate(per_day: float) -> str:
    return f"{per_day:,.1f}" if per_day >= 1 else f"{per_day:.2g}"
