"""What a heading, a cell or a title says of the time zone."""

import functools
import re
import zoneinfo
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo

UTC_WORDS = frozenset({"utc", "utcg", "utcgregorian", "gmt", "zulu", "ut", "z", "universal"})
LOCAL_WORDS = frozenset({"local", "localtime", "lcl", "lclg", "loc", "lt"})
# Clocks that are no zone: setting one would not make their times right.
SCALE_WORDS = frozenset(
    re.split(
        " ",
        "tai taig taigregorian gps gpsg gpst tdb tdbg tdt tdtg tt a1 epsec epmin ephr epday "
        "jd jdate mjd julian modjulian utcmodjulian taimodjulian a1modjulian",
    )
)
# These are as the zone database spells them, so they can be checked against a zone.
_DATABASE_ABBREVIATIONS = frozenset(
    re.split(
        " ",
        "cet cest eet eest bst ist msk est edt cst cdt mst mdt pst pdt akst akdt hst nst ndt adt "
        "jst kst hkt pkt aest aedt acst acdt awst nzst nzdt sast wib",
    )
)
_ABBREVIATIONS = _DATABASE_ABBREVIATIONS | {"mez", "mesz", "sgt", "brt", "clt", "npt", "dst"}
# In a title these are more likely to be plain words.
_DOUBTFUL_ABBREVIATIONS = frozenset(
    {"wet", "west", "eat", "cat", "wat", "ast", "art", "et", "ct", "mt", "pt"}
)
ZONE_WORDS = UTC_WORDS | LOCAL_WORDS | SCALE_WORDS | _ABBREVIATIONS | _DOUBTFUL_ABBREVIATIONS

_PLACE = (
    r"(?<![a-z])(?:africa|america|antarctica|arctic|asia|atlantic|australia|europe|indian|pacific"
    r"|etc|us|canada)/[\w+/-]+"
)
_AMOUNT = r"(?:1[0-4]|0?\d)(?::?[0-5]\d|[.,]\d\d?)?(?![\d:])(?: ?h(?:ours?|rs?)?\b)?"
# With spaces round it, a minus may be a dash, as in "UTC - 4 July".
_OFFSET = rf"(?<![a-z])(?:utc|gmt|ut)(?: ?\+ ?{_AMOUNT}|-{_AMOUNT}| ?- ?{_AMOUNT}(?! ?[a-z]|[-/]))"
NAMED_ZONE = re.compile(rf"{_PLACE}|{_OFFSET}", re.IGNORECASE)
_MENTION = re.compile(
    rf"{NAMED_ZONE.pattern}|(?<![\w:.+-])(?<!\+/)[+-]{_AMOUNT}(?!\.\d|°| ?[a-z])|[^\W_]+",
    re.IGNORECASE,
)
# Windows names a zone by its winter offset and some cities.
_WINDOWS_NAME = re.compile(r"\((?:UTC|GMT)[+-]\d\d:\d\d\) [A-Z][a-z]")
_STAMP = re.compile(
    r"(?<![\d:+-])(?<![CT] [+-] )\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?"
    r"( ?(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?(?![\d:])| ?[A-Z]{1,4}\b)?"
)
_OF_TIME = re.compile(r"\b(?:time(?:s|stamps?|_?zones?)?|tz|offset|dates?|clocks?)\b", re.I)
_SOME_ZONE = re.compile(
    r"\b(?:time[ _]?zone|tz)\b\W+\w"
    r"|\b(?:standard|daylight|savings?|summer|winter|eastern|central|mountain|pacific|ship) time\b"
    r"|\btimes (?:\w+ ){0,2}(?:in|are) (?:[\w']+ ){1,3}time\b"
    r"|\btimes (?:\w+ ){0,2}(?:in|are) (?-i:(?!ISO|YY|DD|MM|HH)[A-Z]{2,5})\b"
    r"|\btimes\W+(?:are )?(?:eastern|central|mountain|pacific|(?-i:[A-Z]{1,4}T))\b",
    re.IGNORECASE,
)
_BEFORE_A_ZONE = re.compile(
    r"(?:\b(?:in|are|system|scale|zone|format|times?|tz)\W+|\()$", re.IGNORECASE
)
_BEFORE_AN_OFFSET = re.compile(
    r"(?:zone|\btz|offset|utc|gmt|local(?: time)?|times (?:are|in)|[+-]\d\d?/)\W*$", re.IGNORECASE
)
_LOCAL_TIME = re.compile(
    r"(?:local|universal)(?: \w+)? (?:time|clock)|\(local\)"
    r"|(?:time(?:s|stamps|zone)?|zone|tz|dates)(?:\W+(?:are|is|in|all|given|shown))*\W+local",
    re.IGNORECASE,
)
_OF_THE_FILE = re.compile(
    r"\W*(?:\w+ )?(?:generated|created|exported|printed|issued|updated|downloaded|epoch)\b"
    r"(?!.*\b(?:times|zone|timezone)\b)",
    re.IGNORECASE,
)
_MOST_NOTE_CHARACTERS = 500


@dataclass(frozen=True)
class ZoneClaim:
    """Some `text` speaks of the zone. Without a `zone`, it does not say which."""

    text: str
    zone: tzinfo | None = None
    words: frozenset[str] = frozenset()

    @property
    def is_other_scale(self) -> bool:
        return bool(self.words & SCALE_WORDS)

    def allows(self, zone: tzinfo, year: int) -> bool:
        """False if the text has an abbreviation that `zone` is known not to go by."""
        names = {(zone.tzname(datetime(year, month, 15)) or "").lower() for month in (1, 7)}
        said = self.words & _DATABASE_ABBREVIATIONS
        return not said or bool(names & self.words) or not all(map(str.isalpha, names))


@functools.cache
def zone_names() -> dict[str, str]:
    """The database's names, by their lower case."""
    return {name.lower(): name for name in zoneinfo.available_timezones() - {"localtime"}}


@functools.lru_cache(maxsize=256)
def zone_in(text: str) -> ZoneClaim | None:
    """For a cell, or for what qualifies a heading."""
    if _WINDOWS_NAME.search(text):
        return ZoneClaim(text)
    return _claim(text, [each for each in _MENTION.findall(text.lower()) if _is_of_zone(each)])


def is_only_a_zone(cell: str) -> bool:
    """Whether it would be taken for one under any heading."""
    plain = cell.lower()
    return bool(
        plain in _ABBREVIATIONS | {"utc", "gmt", "local"}
        or NAMED_ZONE.fullmatch(plain)
        or re.fullmatch(r"[+-](?:0\d|1[0-4]):(?:00|30|45)", plain)
    )


def zone_in_notes(notes: Iterable[str]) -> ZoneClaim | None:
    """For titles, comments and footers. The zone of a moment in them is only that moment's."""
    said, mentions = [], []
    for note in (each for each in notes if not _OF_THE_FILE.match(each[:_MOST_NOTE_CHARACTERS])):
        text = _STAMP.sub(" ", note[:_MOST_NOTE_CHARACTERS])
        if _WINDOWS_NAME.search(text):
            return ZoneClaim(note)
        if (found := list(_mentions_in_prose(text))) or _SOME_ZONE.search(text):
            said.append(note)
            mentions += found or ["local"]
    return _claim(" ".join(dict.fromkeys(said)), mentions)


def foreign_stamp(notes: Iterable[str]) -> str | None:
    """A note with a moment that is not in UTC, as in "Exported at 14:05 CEST"."""
    for note in notes:
        text = note[:_MOST_NOTE_CHARACTERS]
        claims = [zone_in(zone) for zone in _STAMP.findall(text)]
        if _OF_THE_FILE.match(text):
            claims.append(_claim(text, list(_mentions_in_prose(_STAMP.sub(" ", text)))))
        if any(claim and claim.zone != UTC for claim in claims):
            return note
    return None


def _is_of_zone(mention: str) -> bool:
    return mention in ZONE_WORDS or not mention.isalnum()


def _mentions_in_prose(text: str) -> Iterator[str]:
    is_of_time = bool(_OF_TIME.search(text))
    for match in _MENTION.finditer(text):
        word, is_capitals = match[0].lower(), match[0].isupper()
        if word in SCALE_WORDS | _DOUBTFUL_ABBREVIATIONS | {"ut", "z", "lt", "loc"}:
            is_introduced = bool(_BEFORE_A_ZONE.search(text, 0, match.start()))
            counts = is_of_time and is_capitals and is_introduced
        elif word in ("local", "universal"):
            counts = bool(_LOCAL_TIME.search(text))
        elif word[0] in "+-":
            is_introduced = bool(_BEFORE_AN_OFFSET.search(text, 0, match.start()))
            counts = is_introduced or (is_of_time and ":" in word)
        elif word in _ABBREVIATIONS:
            counts = is_of_time or is_capitals
        else:
            counts = _is_of_zone(word)
        if counts:
            yield word


def _claim(text: str, mentions: list[str]) -> ZoneClaim | None:
    if not mentions:
        return None
    words = frozenset(each for each in mentions if each.isalnum())
    places = {_place(each) for each in mentions if "/" in each}
    offsets = {_offset(each) for each in mentions if "/" not in each and each not in words}
    others = words - UTC_WORDS
    zones: set[tzinfo | None]
    if words & SCALE_WORDS:
        zones = set()
    elif words & UTC_WORDS:
        # "UTC offset: +02:00" names one zone, and "UTC, not local" is not sure to.
        is_label = re.search(r"(?i)offset (?:from|to) (?:utc|gmt)|(?:utc|gmt)[ _]offset", text)
        zones = places | offsets | (set() if is_label else {None if others else UTC})
    elif places:
        zones = places
    else:
        is_seasonal = "dst" in words or len(others - LOCAL_WORDS) > 1
        zones = set() if is_seasonal else offsets
    return ZoneClaim(text, zones.pop() if len(zones) == 1 else None, words)


def _place(name: str) -> tzinfo | None:
    known = zone_names().get(name)
    if known in ("Etc/UTC", "Etc/GMT"):
        return UTC
    return zoneinfo.ZoneInfo(known) if known else None


def _offset(text: str) -> tzinfo | None:
    parts = re.search(r"([+-]) ?(\d\d??)(?::?(\d\d)|[.,](\d+))?(?!\d)", text)
    # 5.5 is in hours, but 5.30 may be in hours and minutes.
    if not parts or (parts[4] or "0") not in ("0", "00", "5", "75"):
        return None
    hours = float(f"{parts[2]}.{parts[4] or 0}")
    offset = timedelta(hours=hours, minutes=int(parts[3] or 0))
    return timezone(-offset if parts[1] == "-" else offset)
