"""The fields of a session, which e-mails, webhooks and tables spell in much the same ways."""

import functools
import re
from dataclasses import dataclass
from datetime import UTC, datetime

from qaoi_field.delivery import Delivery
from qaoi_offline.base.errors import InputError
from qaoi_offline.inputs.dates import AmbiguousDate, has_short_year, parse_moment, with_century
from qaoi_offline.site.orbits.elements import printable

ORDER_MEND = "add --day-first or --month-first"
YEAR_MEND = "add --year-first, --day-first or --month-first"

# The gateway's statuses 1 and 2 find fault only with the downlink or the location. A modem's go
# up to 4.
_LAST_GOOD_STATUS = 4
_FAILURE = re.compile(
    r"time.?out|timed|loss|lost|anomaly|protocol|prohibit|deni|fail|incomplete|(?<!no )error"
    r"|(?:\b|_)mo[ _].*large"
)


@dataclass(frozen=True)
class DateOrder:
    """What the user says of dates such as 01/02/26."""

    day_first: bool | None = None
    year_first: bool = False


@dataclass(frozen=True)
class Fields:
    """One record as text, but for its payload."""

    place: str
    time: str = ""
    modem: str = ""
    momsn: str = ""
    status: str = ""
    size: str = ""
    payload: bytes | None = None
    problem: str = "its payload is missing"
    """Why `payload` is None."""
    has_bad_crc: bool = False

    def delivery(self, order: DateOrder) -> Delivery:
        time, problem = None, self.problem if self.payload is None else ""
        if self.payload is not None and _count(self.size) not in (None, len(self.payload)):
            problem = f"its payload has {len(self.payload)} bytes, not {self.size}"
        has_failed = is_failure(self.status)
        problem *= not has_failed
        if self.has_bad_crc:
            has_failed, problem = True, "the gateway found an error in its CRC"
        try:
            time = self._moment(order) if self.time else None
        except AmbiguousDate as error:
            raise InputError(f"{self.place}: {error}") from None
        except ValueError as error:
            problem = str(error).partition(";")[0]
        return Delivery(
            time,
            modem_name(self.modem),
            _count(self.momsn),
            b"" if problem or has_failed else self.payload or b"",
            has_failed=has_failed,
            damage=problem and f"{self.place}: {problem}",
        )

    def _moment(self, order: DateOrder) -> datetime:
        text = with_century(self.time) if order.year_first else self.time
        if has_short_year(text) and order.day_first is None:
            raise AmbiguousDate(f"{text[:60]!r} may begin or end with the year; {YEAR_MEND}")
        try:
            moment = parse_moment(text, order.day_first)
        except AmbiguousDate as error:
            raise AmbiguousDate(f"{error}; {ORDER_MEND}") from None
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


@functools.lru_cache(maxsize=1024)
def modem_name(text: str) -> str:
    """An IMEI is freed of what a spreadsheet or a data frame does to a number."""
    digits = re.sub(r"(?<=\d{15})[.,]0+$|[ ,.']", "", text)
    if whole := re.fullmatch(r"(\d{15})(?:e\+?14)?", digits, re.IGNORECASE):
        return whole[1]
    return "" if text.lower() in ("nan", "null", "none", "n/a", "na") else printable(text)


def is_failure(status: str) -> bool:
    """Of a session's status: 13, "13 - Incomplete Transfer", or a name for it."""
    if code := re.match(r"\d{1,3}", status):
        return int(code[0]) > _LAST_GOOD_STATUS
    return bool(_FAILURE.search(status[:100].lower()))


def _count(text: str) -> int | None:
    return int(text) if re.fullmatch(r"[0-9]{1,9}", text) else None
