"""The channel and query tables that are tied to dates."""

from typing import Literal

from qaoi_offline.scenario.fields import File, Probability, Table


class WindowsChannel(Table):
    kind: Literal["windows"]
    file: File
    loss: Probability | None = None


class OrbitChannel(Table):
    kind: Literal["orbit"]


class ScheduleQueries(Table):
    kind: Literal["schedule"]
