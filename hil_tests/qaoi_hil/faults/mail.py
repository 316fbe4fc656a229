"""A message's way from the owner to the node's radio, and the faults that lie along it."""

from random import Random

from qaoi_hil.faults.injector import Injector
from qaoi_hil.faults.kinds import Fault
from qaoi_hil.hardware.modem import Download
from qaoi_hil.world.gateway import Gateway
from qaoi_hil.world.owner import Owner
from qaoi_node.update_format import HEAD_BYTES, PART_BYTES, PART_FORMAT

_LONGEST_MESSAGE_BYTES = 270
_STRIKE_CHANCE = 0.3  # At each fetch, so that a loss can fall anywhere in an update.


class Mail:
    def __init__(self, owner: Owner | None, injector: Injector, rng: Random) -> None:
        self._owner, self._injector, self._rng = owner, injector, rng
        self._gateway = Gateway()
        self._fetched: list[bytes] = []

    def before_session(self, now_ms: float) -> None:
        gateway, strikes = self._gateway, self._injector.strikes
        if self._owner:
            self._owner.catch_up(now_ms, gateway)
        if turn := strikes(Fault.FORGERY):
            gateway.post(self._forged(turn), now_ms)
        if self._fetched and strikes(Fault.REPLAY):
            gateway.post(self._rng.choice(self._fetched), now_ms)

    def fetch(self, now_ms: float) -> Download | None:
        """In a session that has succeeded."""
        gateway, owner = self._gateway, self._owner
        if not (message := gateway.fetch(now_ms)):
            return None
        if owner and message in owner.parts and message not in self._fetched:
            is_last = len(self._fetched) == len(owner.parts) - 1
            is_exposed = is_last or self._rng.random() < _STRIKE_CHANCE
            if is_exposed and self._injector.strikes(Fault.EXPIRED_QUEUE):
                gateway.expire()
                return None
            if is_exposed and self._injector.strikes(Fault.LOST_PART):
                return Download(message, gateway.waiting(now_ms), is_lost=True)
            self._fetched.append(message)
        return Download(message, gateway.waiting(now_ms))

    def _forged(self, turn: int) -> bytes:
        """A true part with a higher number or other data, or another program's message."""
        rng = self._rng
        part = bytearray((PART_FORMAT, *rng.randbytes(PART_BYTES - 1)))
        if self._owner:
            part[:] = rng.choice(self._owner.parts)
        if turn % 3 == 0:
            return b"\r\nOK\r\n".ljust(_LONGEST_MESSAGE_BYTES, b"\x01")
        part[1 if turn % 3 == 1 else HEAD_BYTES] ^= 0x80
        return bytes(part)
