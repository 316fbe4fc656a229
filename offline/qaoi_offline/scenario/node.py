"""The [node] table: what the board is wired to, and how it sleeps."""

from qaoi_offline.scenario.fields import Table


class NodeSettings(Table):
    pass
