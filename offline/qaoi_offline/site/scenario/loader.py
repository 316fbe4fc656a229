"""Reading a scenario file, and varying it without editing it."""

import math
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import InputFile
from qaoi_offline.base.timeline import Timeline
from qaoi_offline.base.units import MONTH_DAYS
from qaoi_offline.site.battery import Battery
from qaoi_offline.site.scenario.document import as_document, read_document, with_keys_set
from qaoi_offline.site.scenario.energy import credits_per_second
from qaoi_offline.site.scenario.fields import Context
from qaoi_offline.site.scenario.messages import explain
from qaoi_offline.site.scenario.refill_cycle import with_short_refill_cycle
from qaoi_offline.site.scenario.schema import UNIX_EPOCH, ClockSettings, PolicySettings, Settings
from qaoi_offline.site.scenario.stationary import PeriodicQueries

_UNNAMED = Path("scenario.toml")
DEFAULT_HORIZON_S = 7 * 86400
MAX_HORIZON_SLOTS = 4_000_000
MAX_HORIZON_S = 3660 * 86400


@dataclass(frozen=True)
class Scenario:
    """A checked scenario. It holds the files that it names, so it can be pickled and sent."""

    path: Path
    settings: Settings
    timeline: Timeline
    document: dict[str, Any] = field(repr=False)
    files: dict[Path, InputFile] = field(repr=False)

    @property
    def is_calendar(self) -> bool:
        return self.settings.is_calendar

    @property
    def credits_per_month(self) -> float | None:
        """The budget, where `energy.rate` counts credits."""
        budget = credits_per_second(self.document.get("energy", {}))
        return None if budget is None else float(budget * 86400) * MONTH_DAYS

    @property
    def starts_now(self) -> bool:
        """Whether its dates depend on when it was loaded."""
        return self.is_calendar and self.settings.clock.start is None

    @property
    def dated_slots(self) -> int:
        """The slots that are tied to dates: a calendar's horizon, and otherwise none."""
        return self.timeline.slots if self.is_calendar else 0

    @property
    def valid_from(self) -> datetime | None:
        """None if its plan serves on any date."""
        return self.timeline.start if self.is_calendar else None

    @property
    def valid_until(self) -> datetime | None:
        """None if its plan never ends."""
        return self.timeline.end if self.is_calendar else None

    @property
    def battery(self) -> Battery | None:
        """The [battery] table with its defaults, if there is one."""
        table = self.settings.battery
        return table.filled_in(self.settings.node, self.settings.clock.slot) if table else None

    def first_periodic_query(self, queries: PeriodicQueries) -> int:
        """The first slot, from 0, with a query. On a calendar they count from the Unix epoch."""
        origin = self.timeline.slots_until(UNIX_EPOCH) if self.is_calendar else 0
        return math.floor(queries.offset + origin) % queries.period

    def with_values(self, values: Mapping[str, Any]) -> "Scenario":
        """A copy with dotted keys set, as in {"energy.rate": "4/day"}. None removes a key."""
        return from_document(self.document, self.path, values, self.files)

    def with_tolerance(self, share: float) -> "Scenario":
        """For a solver. Unlike a user's, the share may pass 1, and `with_values` forgets it."""
        asked: dict[str, Any] = dict(self.settings.policy) | {"tolerance": share}
        policy = PolicySettings.model_construct(**asked)
        return replace(self, settings=self.settings.model_copy(update={"policy": policy}))

    def error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.path}: {key}: {problem}")


def load(path: str | Path | Mapping[str, Any], values: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario file, or take its tables as a mapping.

    `values` sets dotted keys as `Scenario.with_values` does. The files that a mapping names are
    looked for in the working directory.
    """
    if isinstance(path, Mapping):
        return from_document(as_document(path, _UNNAMED), _UNNAMED, values)
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"load() takes a path or a mapping of tables, and was given {type(path).__name__}"
        )
    return from_document(read_document(Path(path)), Path(path), values)


def from_document(
    document: Mapping[str, Any],
    path: Path = _UNNAMED,
    values: Mapping[str, Any] | None = None,
    files: Mapping[Path, InputFile] | None = None,
) -> Scenario:
    """Check a parsed scenario. Files are looked up in `files`, then beside `path`."""
    document = with_keys_set(document, values or {}, path)
    context = Context(path.parent, dict(files or {}))
    clock = document.get("clock")
    if isinstance(clock, dict) and "slot" in clock:
        # Every other duration is measured in slots, so the slot is read first.
        try:
            context.slot_s = ClockSettings.model_validate({"slot": clock["slot"]}).slot
        except ValidationError as error:
            raise InputError(f"{path}: {explain(error, ClockSettings, 'clock.')}") from None
    try:
        settings = Settings.model_validate(document, context=context)
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error, Settings)}") from None

    slot_s = settings.clock.slot
    slots = settings.clock.horizon or DEFAULT_HORIZON_S // slot_s
    timeline = Timeline(settings.clock.start or UNIX_EPOCH, slot_s, slots)
    scenario = Scenario(path, settings, timeline, document, context.files)
    return _as_calendar(scenario) if scenario.is_calendar else _as_stationary(scenario)


def _as_calendar(scenario: Scenario) -> Scenario:
    timeline = scenario.timeline
    if timeline.slots > MAX_HORIZON_SLOTS or timeline.slots * timeline.slot_s > MAX_HORIZON_S:
        raise scenario.error(
            "clock.horizon",
            f"{timeline.slots:,} slots is over the limit of {MAX_HORIZON_SLOTS:,} slots or ten "
            "years; shorten it",
        )
    if not scenario.starts_now:
        return scenario
    start = timeline.time_of(int(time.time()) // timeline.slot_s)
    # Variations of this scenario must not drift with the wall clock.
    scenario.document.setdefault("clock", {})["start"] = start
    return replace(scenario, timeline=replace(timeline, start=start))


def _as_stationary(scenario: Scenario) -> Scenario:
    settings = scenario.settings
    if key := settings.wall_clock_key:
        raise scenario.error(
            key,
            f'the wall clock needs dates, which a "{settings.channel.kind}" channel lacks; '
            'use a "constant", "orbit" or "windows" channel',
        )
    written_rate = scenario.document.get("energy", {}).get("rate")
    return replace(scenario, settings=with_short_refill_cycle(settings, written_rate))
