"""An element file of any format, which is recognised from its content."""

import re

from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import InputFile
from qaoi_offline.site.orbits import amsat, omm, tle
from qaoi_offline.site.orbits.elements import Elements

_HEAD_CHARACTERS = 20_000
_JSON = re.compile(r'^\{|^\[\s*(?:[\[\]{"\d]|$)|"MEAN_MOTION"\s*:|": *"1 [ A-Z\d]\d')
_KVN = re.compile(r"^[ \t]*(?:CCSDS_OMM_VERS|MEAN_MOTION|EPOCH)\s*=", re.MULTILINE)
_CSV = re.compile(r"mean.?motion|norad.?cat.?id", re.IGNORECASE)
_WEB_PAGE = re.compile(r"<(?:!doctype html|html|head|pre)\b", re.IGNORECASE)
_ERROR_REPLY = re.compile(
    r"no \w+ data found|invalid query|has not updated|error|forbidden|not found|unauthori[sz]ed"
    r"|too many requests|rate limit|logged in|no results|unavailable|denied|bad gateway",
    re.IGNORECASE,
)


def read_elements(file: InputFile) -> list[Elements]:
    """Every record of the file, in its order. One that cannot be read is an error."""
    path, text = file.path, file.data_text()
    head = text.lstrip()[:_HEAD_CHARACTERS]
    records: list[omm.Record] = []
    if head.startswith("<") and _WEB_PAGE.search(head):
        raise InputError(
            f"{path}: this is a web page, perhaps an error reply or a login form, not elements; "
            "download the plain data"
        )
    if tle.WHOLE_LINE.search(head):
        return tle.read_tle(path, text.replace("\t", " "))
    if amsat.VERBOSE.search(head):
        records += amsat.verbose_records(path, text)
    elif head.startswith("<"):
        records += omm.xml_records(path, text)
    elif _JSON.search(head):
        records += omm.json_records(path, text)
    elif _KVN.search(head):
        records += omm.kvn_records(path, text)
    elif _CSV.search(head):
        records += omm.csv_records(file)
    elif any(tle.DATA_LINE.match(line.strip()) for line in head.split("\n")):
        if satellites := tle.read_tle(path, text.replace("\t", " ")):
            return satellites
    elif _ERROR_REPLY.search(head[:500]):
        raise omm.error_reply(path, head)
    elif head:
        raise InputError(
            f"{path}: not an element file: it begins {head[:40]!r}; "
            "give TLEs, plain or in JSON, or OMM as JSON, CSV, XML or KVN"
        )
    if not records:
        raise InputError(f"{path}: it is empty of satellites; check the query and download again")
    return list(omm.to_elements(path, records))
