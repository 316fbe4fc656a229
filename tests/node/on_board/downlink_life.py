"""Boots a node as main.py does, anew after each reset, with a gateway's queue behind its radio."""

import sys

from fake_board import ListeningRadio, Reset, Sensor, Stop, board

PATH = list(sys.path)


class Gateway(ListeningRadio):
    """Each delivery fetches the oldest message that waits."""

    def __init__(self, queue=()):
        super().__init__()
        self.queue, self.fetched, self.delivered = list(queue), None, []

    def send(self, payload, time_left_ms):
        is_delivered = super().send(payload, time_left_ms)
        if is_delivered:
            self.delivered.append(self.sent[-1])
        self.fetched = self.queue.pop(0) if is_delivered and self.queue else None
        return is_delivered

    def received(self):
        return self.fetched


def reset():
    raise Reset(board.HARD_RESET)


def boot():
    for name in list(sys.modules):
        if name.startswith("qaoi_") and name not in ("qaoi_node", "qaoi_node.ports"):
            del sys.modules[name]
            if "." in name:
                delattr(sys.modules["qaoi_node"], name[10:])
    sys.path[:] = PATH
    __import__("qaoi_boot").activate()


def start(unix_s):
    boot()
    board.start(unix_s)
    board.reset, board.deepsleep = reset, board._deepsleep


def live(seconds, radio):
    """Returns the resets, deep sleeps aside."""
    board.stop_ms, resets = board.now_ms + seconds * 1000, 0
    while board.now_ms < board.stop_ms:
        boot()
        board.watchdog_ms = None
        try:
            __import__("qaoi_node.app").app.main(radio=radio, sensor=Sensor())
        except Reset as error:
            board.cause = error.args[0]
            resets += board.cause != board.DEEPSLEEP_RESET
        except Stop:
            break
    board.stop_ms, board.cause = 1 << 62, board.SOFT_RESET
    return resets
