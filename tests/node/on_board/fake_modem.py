"""A modem that answers from a script, written from the protocol and not from the emulator."""

from fake_board import board

OK = b"\r\nOK\r\n"
ERA_3_MS = 1_739_556_857_000
KINDS = ("SBDWB", "MSSTM", "SBDIX", "SBDD", "SBDS\r", "SBDST?", "SBDLOE", "SBDRB", "CSQ")


class Settings:
    UART, TX_PIN, RX_PIN, MODEM_SLEEP_PIN, MODEM_SLEEP_LEVEL = 1, 17, 16, None, 1
    SLEEP = "light"


class Modem:
    def __init__(self, echo=False, session_ms=9_000, keeps_log=True, **replies):
        """A reply may be a list, of which one is used each time; its last stays."""
        self.echo, self.session_ms, self.keeps_log = echo, session_ms, keeps_log
        self.replies = {
            "SBDWB": b"READY\r\n",
            "payload": b"\r\n0\r\n" + OK,
            "SBDIX": b"\r\n+SBDIX: 0, 23, 0, 0, 0, 0\r\n" + OK,
            "SBDD": b"\r\n0\r\n" + OK,
            "CSQ": b"\r\n+CSQ:4\r\n" + OK,
            "SBDLOE": b"\r\n+SBDLOE:0,421\r\n" + OK,
            "SBDRB": bytes(4) + OK,
            "AT": OK,
        }
        self.replies.update(replies)
        self.heard = []
        self.output = b""
        self.busy_until_ms = self.sessions = self.deaf_until_ms = self.sequence = self.is_loaded = 0
        self.forgets_at, self.limit = None, b"0"

    def init(self, baudrate, timeout, rxbuf, **pins):
        board.baudrate = baudrate

    def write(self, data):
        if board.baudrate != 19200 or board.now_ms < self.deaf_until_ms:
            return
        if self.keeps_log:
            self.heard.append(data)
        count = (board.now_ms - ERA_3_MS) // 90
        kind = "payload"
        if data.startswith(b"AT"):
            kinds = [kind for kind in KINDS if kind.encode() in data]
            kind = kinds[0].strip() if kinds else "AT"
            self.output += data if self.echo else b""
        if kind == self.forgets_at:
            self.is_loaded, self.forgets_at, self.limit = 0, None, b"0"
        if data.startswith(b"AT+SBDST="):
            self.limit = data[9:-1]
        self.is_loaded |= kind == "payload"
        if kind == "SBDIX":
            self.sequence += 1
            self.busy_until_ms = board.now_ms + self.session_ms
            self.sessions += 1
        told = b"-MSSTM: %x" % count
        if kind == "SBDS":
            told = b"+SBDS: %d, %d, 0, -1" % (self.is_loaded, self.sequence & 0xFFFF)
        if kind == "SBDST?":
            told = b"+SBDST:" + self.limit
        reply = self.replies.get(kind, b"\r\n" + told + b"\r\n" + OK)
        if isinstance(reply, list):
            reply = reply.pop(0) if len(reply) > 1 else reply[0]
        self.output += reply

    def any(self):
        return len(self.output) if board.now_ms >= self.busy_until_ms else 0

    def read(self, count):
        if not self.any():
            board.wait(500)
            return None
        data, self.output = self.output[:count], self.output[count:]
        return data


def connect(modem):
    from qaoi_node.clock import Clock
    from qaoi_node.iridium import RockBlock

    board.uart = modem
    return RockBlock(Settings, Clock())


def attempt(radio, payload=b"hello", slot_ms=56_000):
    """What `send` returned or raised, and the time that it left."""
    from qaoi_node.iridium import ModemError

    deadline_ms = board.now_ms + slot_ms
    try:
        outcome = radio.send(payload, lambda: deadline_ms - board.now_ms)
    except ModemError as error:
        outcome = error.args[0] + (", unsent" if error.is_unsent else "")
    return outcome, deadline_ms - board.now_ms
