"""What every kind of [channel] shares."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from qaoi_offline.site.scenario.fields import Section, to_slots

MAX_LATENCY_SLOTS = 1_000_000


class Channel(Section):
    latency: Annotated[int, Field(ge=0, le=MAX_LATENCY_SLOTS), BeforeValidator(to_slots)] = 0
