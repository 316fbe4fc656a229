"""A review in words, for the terminal and the page alike."""

from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

from qaoi_field.advice import Advice
from qaoi_field.ages import QueryAges, has_timed_queries
from qaoi_field.attempts import counted
from qaoi_field.fit import Estimate
from qaoi_field.review import ModemReview, Promise, Review
from qaoi_field.traffic import counts, describe_counts
from qaoi_offline.base.units import format_seconds
from qaoi_offline.solver.metrics import PERCENTILES, AgeDistribution

_SILENCES_NAMED = 3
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
    return f"{_minute(min(times))} to {_minute(max(times))} UTC"


def comparison(modem: ModemReview, review: Review) -> str:
    real, slot_s = modem.reads.mean, review.slot_s
    if real is None:
        return "The log is too short to tell the age: no query falls between two deliveries."
    text = (
        f"The age at query was {format_seconds(real * slot_s)} on "
        f"{_rate(modem.messages_per_day or 0)} messages a day"
    )
    if not (other := modem.on_as_many):
        return f"{text}; the plan predicts {format_seconds(review.predicted.ages.mean * slot_s)}."
    channel = "fitted" if modem.advice.values else "scenario's"
    return (
        f"{text}. Allowed as many, qaoi would reach {format_seconds(other.ages.mean * slot_s)} "
        f"with {_rate(other.messages_per_day)} a day, if the {channel} channel holds."
    )


def facts(modem: ModemReview, review: Review) -> list[tuple[str, str]]:
    """Each with its heading."""
    rows = [("queries", _queries(modem, review))]
    if modem.traffic.received:
        monthly = f", or {30 * modem.credits / modem.days:,.0f} a month" if modem.days >= 1 else ""
        rows.append(("received", describe_counts(counts([modem.traffic]))))
        rows.append(("credits", f"{modem.credits:,}{monthly}"))
    attempts, delivered = counted(modem.traffic)
    if attempts:
        source = "" if modem.traffic.attempts else ", by the sequence numbers"
        rows.append(("attempts", f"{attempts - delivered:,} of {attempts:,} failed{source}"))
    rows.append(("silent spells", _silences(modem)))
    rows += [(flag, f"{count:,} {_FLAG_MEANINGS[flag]}") for flag, count in modem.flags.items()]
    return rows


def cautions(modem: ModemReview, review: Review) -> list[str]:
    found, scenario, slot_s = [], review.plan.scenario, review.slot_s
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
    return found


def estimates(advice: Advice) -> list[tuple[str, str, str]]:
    """What was fitted: its name, its value and its interval."""

    def row(name: str, estimate: Estimate, shown: str) -> tuple[str, str, str]:
        value, low, high = (shown.format(each) for each in estimate)
        return name, value, f"{low} to {high}"

    if not (fit := advice.fit):
        return []
    if not advice.by_elevation:
        return [row("loss", each, "{:.2f}") for each in fit.loss.values()]
    no_mask = "mask", "none seen", f"{fit.elevations[fit.elevations >= 0].min():.0f}° or lower"
    return [
        row("mask", fit.mask, "{:.1f}°") if fit.mask else no_mask,
        *(row(f"loss at {at:g}°", each, "{:.2f}") for at, each in fit.loss.items()),
    ]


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


def _queries(modem: ModemReview, review: Review) -> str:
    scenario = review.plan.scenario
    text = f"{modem.reads.weights.sum():,.0f} between the first delivery and the last"
    if not has_timed_queries(scenario):
        text = "random, and not in a log, so every slot counts alike"
    if latency := scenario.settings.channel.latency:
        text += f"; ages include the latency of {format_seconds(latency * review.slot_s)}"
    return text


def _silences(modem: ModemReview) -> str:
    silences = modem.updates.silences()
    named = [
        f"{format_seconds((end - start).total_seconds())} from {_minute(start)}"
        for start, end in silences[:_SILENCES_NAMED]
    ]
    if len(silences) > len(named):
        return f"{len(silences):,}; the longest are {', '.join(named)}"
    return ", ".join(named) or "none"


def _rate(per_day: float) -> str:
    return f"{per_day:,.1f}" if per_day >= 1 else f"{per_day:.2g}"


def _minute(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M}"
