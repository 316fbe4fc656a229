"""Which plan a node ran when, and what its updates cost, as its own messages tell."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import groupby, pairwise
from typing import Any

from qaoi_field.message import UpdateReport
from qaoi_field.traffic import Traffic
from qaoi_node.update_format import PART_BYTES
from qaoi_offline.base.timeline import iso_utc
from qaoi_offline.site.radios import ROCKBLOCK

_INSTANT = timedelta(microseconds=1)


@dataclass(frozen=True, eq=False)
class Stretch:
    """From one plan's first message until the next plan's."""

    plan: str | None
    """The start of its id. Only a node with a downlink tells it."""
    traffic: Traffic
    since: datetime | None
    """Its first message, unless the log begins under this plan."""


@dataclass(frozen=True, eq=False)
class History:
    whole: Traffic
    stretches: list[Stretch]
    compared: Stretch
    """The one that is held against the plan."""
    plan_id: str | None
    """Of the bundle that was given."""

    @classmethod
    def of(cls, traffic: Traffic, plan_id: str | None) -> "History":
        named = [
            (each.time, each.message.update.plan if each.message.update else None)
            for each in traffic.ours
            if each.time and each.message
        ]
        starts: list[tuple[datetime | None, str | None]] = [
            next(group) for _, group in groupby(named, key=lambda each: each[1])
        ]
        starts[:1] = [(None, starts[0][1] if starts else None)]
        stretches = [
            Stretch(plan, traffic.between(since, end and end - _INSTANT), since)
            for (since, plan), (end, _) in pairwise([*starts, (None, None)])
        ]
        stretches = [each for each in stretches if each.traffic.times]
        own = [each for each in stretches if each.plan and (plan_id or "").startswith(each.plan)]
        own = own or [each for each in stretches if plan_id and not each.plan] or stretches[-1:]
        longest = max(reversed(own), key=lambda each: len(each.traffic.ours))
        return cls(traffic, stretches, longest, plan_id)

    def is_of_another_plan(self, stretch: Stretch) -> bool:
        if self.plan_id and stretch.plan:
            return not self.plan_id.startswith(stretch.plan)
        return stretch.plan != self.compared.plan

    @property
    def reports(self) -> list[tuple[datetime, UpdateReport]]:
        return [
            (each.time, each.message.update)
            for each in self.whole.ours
            if each.time and each.message and each.message.update
        ]

    @property
    def lists_downlink(self) -> bool:
        return any(each.delivery.is_downlink for each in self.whole.received)

    @property
    def downlink_credits(self) -> int:
        """As the log bills them; or else by the parts that the node confirms or has ignored."""
        if self.lists_downlink:
            return sum(each.credits for each in self.whole.received if each.delivery.is_downlink)
        reports = [report for _, report in self.reports]
        parts, ignored = 0, 0
        for before, report in pairwise(reports):
            is_same = report.number == before.number
            if report.phase == "receiving":
                parts += max(_held(report) - _held(before) * is_same, 0)
            elif report.phase != "idle" and (before.phase == "receiving" or not is_same):
                parts += 1  # The last, after which it reports none.
            ignored += max(report.ignored - before.ignored, 0)
        return (parts + ignored) * ROCKBLOCK.credits_for(PART_BYTES)

    def summary(self) -> dict[str, Any]:
        plans = [
            {
                "plan": each.plan,
                "took_over_at": each.since and iso_utc(each.since),
                "messages": len(each.traffic.ours),
                "compared": each is self.compared,
            }
            for each in self.stretches
        ]
        return {
            "plans": plans if self.reports else [],
            "update": self.reports[-1][1].to_json() if self.reports else None,
            "downlink_credits": self.downlink_credits,
        }


def _held(report: UpdateReport) -> int:
    return (report.first_missing or 0) + len(report.held_after)
