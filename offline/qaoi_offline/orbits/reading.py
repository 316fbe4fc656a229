"""An element file of any format, which is recognised from its content."""

import re

from qaoi_offline.errors import InputError
from qaoi_offline.files import InputFile
from qaoi_offline.orbits import omm, tle
from qaoi_offline.orbits.elements import Elements

_ARCHIVE_MARKS = (b"PK\x03\x04", b"\x1f\x8b")
_HEAD_CHARACTERS = 20_000
# What a copy from a web page or a word processor puts in place of plain characters.
_PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f", " ")
    | dict.fromkeys("\u2010\u2011\u2013\u2212", "-")
    | dict.fromkeys("\u200b\u200e\u200f\x1a", "")
)
_WEB_PAGE = re.compile(r"<(?:!doctype html|html|head|pre)\b", re.IGNORECASE)
_ERROR_REPLY = re.compile(
    r"no \w+ data found|invalid query|has not updated|error|forbidden|not found|unauthori[sz]ed"
    r"|too many requests|rate limit|logged in|no results|unavailable|denied|bad gateway",
    re.IGNORECASE,
)


def read_elements(file: InputFile) -> list[Elements]:
    """Every record of the file, in its order. One that cannot be read is an error."""
    if file.data.startswith(_ARCHIVE_MARKS):
        raise InputError(
            f"{file.path}: this is an archive or a workbook; unpack it, or save as CSV"
        )
    path, text = file.path, file.text().translate(_PLAIN)
    head = text.lstrip()[:_HEAD_CHARACTERS]
    records: list[omm.Record] = []
    if head.startswith("<") and _WEB_PAGE.search(head):
        raise InputError(
            f"{path}: this is a web page, perhaps an error reply or a login form, not elements; "
            "download the plain data"
        )
    if head.startswith("<"):
        records += omm.xml_records(path, text)
    elif re.match(r'\{|\[\s*(?:[\[\]{"\d]|$)', head):
        records += omm.json_records(path, text)
    elif re.search(r"^[ \t]*(?:CCSDS_OMM_VERS|MEAN_MOTION|EPOCH)\s*=", head, re.MULTILINE):
        records += omm.kvn_records(path, text)
    elif re.search(r"mean.?motion|norad.?cat.?id", head, re.IGNORECASE):
        records += omm.csv_records(file)
    elif any(tle.DATA_LINE.match(line.strip()) for line in head.split("\n")):
        if satellites := list(tle.read_tle(path, text.replace("\t", " "))):
            return satellites
    elif _ERROR_REPLY.search(head[:500]):
        raise omm.error_reply(path, head)
    elif head:
        raise InputError(
            f"{path}: not an element file: it begins {head[:40]!r}; "
            "give TLEs, or OMM as JSON, CSV, XML or KVN"
        )
    if not records:
        raise InputError(f"{path}: it is empty of satellites; check the query and download again")
    return list(omm.to_elements(path, records))
