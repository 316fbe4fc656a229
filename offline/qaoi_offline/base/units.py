"""Units, durations and rates as people type and read them."""

import math
import re
from fractions import Fraction

WEEK_S, YEAR_S = 7 * 86400, 36525 * 864
MONTH_DAYS = 365.25 / 12
_UNIT_NAMES = {
    Fraction(1, 1000): ("ms",),
    Fraction(1): ("s", "sec", "secs", "second", "seconds"),
    Fraction(60): ("min", "mins", "minute", "minutes"),
    Fraction(3600): ("h", "hr", "hrs", "hour", "hours"),
    Fraction(86400): ("d", "day", "days"),
    Fraction(WEEK_S): ("w", "wk", "wks", "week", "weeks"),
    Fraction(YEAR_S, 12): ("mo", "mos", "month", "months"),
    Fraction(YEAR_S): ("y", "yr", "yrs", "year", "years"),
}
_UNIT_S = {name: unit_s for unit_s, names in _UNIT_NAMES.items() for name in names}


def _spelt(spellings: dict[float, str]) -> dict[str, float]:
    return {name: size for size, names in spellings.items() for name in names.split()}


# Each gives the size of its units, by their spellings.
SECONDS = {name: float(unit_s) for name, unit_s in _UNIT_S.items()}
METRES = _spelt(
    {
        1: "m metre metres meter meters masl mamsl",
        1000: "km kilometre kilometres kilometer kilometers",
        0.3048: "ft foot feet",
    }
)
DEGREES = _spelt({1: "° deg degs degree degrees dd", 180 / math.pi: "rad radian radians"})
SHARES = _spelt(
    {
        1: "fraction frac probability prob ratio",
        0.01: "% pct pc perc percent percentage",
        0.001: "‰ permille",
    }
)

_NUMBER = r"\d{1,15}(?:\.\d{0,15})?|\.\d{1,15}"
_SIGNED_NUMBER = re.compile(r"[+-]?(?:\d++(?:\.\d*+)?|\.\d++)(?:[eE][+-]?\d++)?", re.ASCII)
_TERM = re.compile(rf"\s*({_NUMBER})\s*([a-z]+)\s*")


def parse_number(text: str) -> float:
    """A finite number with a decimal point or comma, and no grouping of thousands."""
    plain = text.strip().replace(",", ".")
    if not _SIGNED_NUMBER.fullmatch(plain) or not math.isfinite(number := float(plain)):
        raise ValueError(f"{text[:60]!r} is not a number")
    return number


def parse_seconds(text: str) -> Fraction:
    """Seconds in text such as "90s", "1.5h" or "1h 30min"."""
    lowered = text.lower()
    terms = _TERM.findall(lowered) if len(text) < 100 else []
    if not terms or _TERM.sub("", lowered) or any(unit not in _UNIT_S for _, unit in terms):
        raise ValueError(
            f"{text!r} is not a duration; write a number and one of s, min, h, d, w, mo or y, "
            'as in "15min"'
        )
    return sum((Fraction(number) * _UNIT_S[unit] for number, unit in terms), Fraction(0))


def is_approximate(duration: str) -> bool:
    """Whether it counts weeks, months or years, which nobody means to the second."""
    return any(_UNIT_S.get(unit, 0) >= WEEK_S for _, unit in _TERM.findall(duration.lower()))


def parse_per_second(text: str) -> Fraction:
    """Events a second in text such as "8/day" or "1/90min"."""
    count, _, span = (part.strip() for part in text.partition("/"))
    try:
        span_s = parse_seconds(span if span[:1].isdigit() else f"1{span}")
    except ValueError:
        span_s = Fraction(0)
    if not span_s or not re.fullmatch(_NUMBER, count):
        raise ValueError(
            f'{text!r} is not a rate; write tokens per slot (0.1) or per time ("8/day")'
        )
    return Fraction(count) / span_s


def parse_credits_per_second(text: str) -> Fraction | None:
    """In text such as "100 credits/month"; None if it does not count credits."""
    if "credit" not in text.lower():
        return None
    try:
        return parse_per_second(re.sub(r"credits?\s*(/|per\b|an?\b)", "/", text.lower()[:100]))
    except ValueError:
        raise ValueError(f'{text!r} is not a budget; write it as "100 credits/month"') from None


def format_seconds(seconds: float) -> str:
    """A duration to three figures, in the unit that reads best."""
    for unit, unit_s, from_s in (("d", 86400, 2 * 86400), ("h", 3600, 7200), ("min", 60, 100)):
        if seconds >= from_s:
            count = seconds / unit_s
            return f"{count:.0f} {unit}" if count >= 100 else f"{count:.3g} {unit}"
    return f"{seconds:.3g} s"
