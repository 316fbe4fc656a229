"""The node's owner, who runs `qaoi update --send` once a day with the latest log."""

from contextlib import suppress
from datetime import UTC, datetime

from qaoi_codegen.bundle import Bundle
from qaoi_field.downlink.cost import Cost
from qaoi_field.downlink.keys import NodeRecord
from qaoi_field.downlink.progress import Progress, State, Uplink, progress_of
from qaoi_field.message import Message
from qaoi_hil.world.gateway import Gateway
from qaoi_offline.base.errors import InputError

_DAY_MS = 86_400_000


class Owner:
    def __init__(self, old: Bundle, new: Bundle, key: bytes, first_ms: float) -> None:
        self._old, self._new, self._next_ms = old, new, first_ms
        self._record = NodeRecord(name="test", key=key.hex())  # It is never saved.
        self._uplinks: list[Uplink] = []
        self._progress = self._look(first_ms)
        assert self._progress.transfer
        self.number, self.parts = self._progress.transfer.number, self._progress.parts
        self.posted: list[tuple[datetime, bytes]] = []

    def hears(self, message: Message, at_ms: float) -> None:
        self._uplinks.append((_moment(at_ms), message))

    def catch_up(self, now_ms: float, gateway: Gateway) -> None:
        """Do what each day until now has called for. No session may have come between."""
        while self._next_ms <= now_ms:
            progress = self._look(self._next_ms)
            if progress.state == "sending":
                pace = Cost.of(progress, self._uplinks).deliveries_per_day
                for index in progress.next_parts(pace):
                    gateway.post(progress.parts[index], self._next_ms)
                    progress.note_posted(index, _moment(self._next_ms))
                    self.posted.append((_moment(self._next_ms), progress.parts[index]))
            self._next_ms += _DAY_MS

    @property
    def state(self) -> State:
        """As the command would tell it from all that has arrived."""
        return self._look(self._next_ms).state

    def _look(self, at_ms: float) -> Progress:
        with suppress(InputError):  # The node names a third plan, which the judge reports.
            self._progress = progress_of(
                self._record, self._old, self._new, self._uplinks, _moment(at_ms)
            )
        return self._progress


def _moment(unix_ms: float) -> datetime:
    return datetime.fromtimestamp(unix_ms // 1000, UTC)
