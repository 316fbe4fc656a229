"""Telling the rows of a table from the comments, totals, titles and footers among them."""

import re
from collections.abc import Iterator, Sequence
from enum import Enum, auto

from qaoi_offline.inputs.records import Record
from qaoi_offline.inputs.zones import zone_in_notes

# What GMAT and STK put under a section. STK's statistics repeat some of its windows.
_STATISTICS = re.compile(
    r"(?:global |section )?statistics$|(?:min|max|mean|total)(?:imum)? duration\b"
    r"|number of [a-z ]*events|there are no [a-z ]*events|no access(?:es)? found",
    re.IGNORECASE,
)
_THINGS = r"(?:sites?|stations?|rows?|records?|pass(?:es)?|windows?|contacts?|time|count|number)"
_TOTAL = re.compile(
    r"(?:(?:grand |sub[- ]?)?total[est]?|totaal|sum|summe|gesamt|average|avg|mean|count)"
    rf"(?: *[:=(].*|\.|(?: (?:of|all|\d+))*+(?: {_THINGS})+(?: *[:=(].*)?| all| for .*)?"
    rf"|\(?(?:\d+|all) {_THINGS}(?: in total)?\)?",
    re.IGNORECASE,
)
_NUMBERED = re.compile(r"#[A-Za-z]{0,2}-?\d|#N/A")
_CLOCK = re.compile(r"\d:\d\d(?::\d\d)?")
_MOST_LABEL_CHARACTERS = 100


class Kind(Enum):
    DATA = auto()
    STATISTIC = auto()
    COMMENT = auto()
    TITLE = auto()
    """Of the next section, or the end of a report."""
    # The user is told of the rest, since they may have been meant as data.
    COMMENTED_OUT = auto()
    TOTAL = auto()
    FOOTER = auto()


def kinds_of(
    body: Sequence[Record], required: Sequence[int], starts_with_label: bool, is_last: bool
) -> Iterator[Kind]:
    """For the records under one row of headings. `required` are the indices of such columns."""
    plain_shapes = {_shape(each.cells[0]) for each in body if not each.cells[0].startswith("#")}

    def kind_of(record: Record) -> Kind:
        cells = record.cells
        label = next(filter(None, cells))[:_MOST_LABEL_CHARACTERS]
        values = [cells[index] if index < len(cells) else "" for index in required]
        if cells[0].startswith("#"):
            # "#2" between "1" and "3" is commented out, and between "#1" and "#3" it is a label.
            is_numbered = _NUMBERED.match(label) and _shape(label[1:]) not in plain_shapes
            is_row = all(values) and any(re.search(r"\d", each) for each in values)
            is_quoted = record.is_quoted and is_row and label[1:2].strip()
            if starts_with_label and (is_numbered or is_quoted) and not _is_lone(record):
                return Kind.DATA
            # "# From here, times are UTC+2" has a comma and a figure too.
            is_prose = sum(bool(re.search(r"\d", each)) for each in values) < 2
            is_remark = not is_row or (is_prose and zone_in_notes([record.text]))
            return Kind.COMMENT if is_remark else Kind.COMMENTED_OUT
        if _STATISTICS.match(label):
            return Kind.STATISTIC
        labels = (each[:_MOST_LABEL_CHARACTERS] for each in (label, *values))
        return Kind.TOTAL if any(map(_TOTAL.fullmatch, labels)) else Kind.DATA

    kinds = [kind_of(record) for record in body]
    tail = len(body)
    while tail and (kinds[tail - 1] is not Kind.DATA or _is_lone(body[tail - 1])):
        tail -= 1
    is_prose = False
    for index, (record, kind) in enumerate(zip(body, kinds, strict=True)):
        if index >= tail:
            is_prose = is_prose or kind in (Kind.STATISTIC, Kind.TOTAL)
            is_prose = is_prose or (kind is Kind.DATA and _opens_prose(record, is_last))
        if not is_prose or kind is not Kind.DATA:
            yield kind
        elif len(_CLOCK.findall(record.text)) > 1 or (is_last and not record.spans):
            yield Kind.FOOTER
        else:
            yield Kind.TITLE


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell[:_MOST_LABEL_CHARACTERS])


def _is_lone(record: Record) -> bool:
    """Whether it is one piece of text, or a label and its value."""
    filled = list(filter(None, record.cells))
    if record.spans:
        return len(filled) == 1 or ": " in f"{filled[0]} " or not re.search(r"\d", record.text)
    return len(filled) == 1 or (len(filled) == 2 and filled[0].endswith(":"))


def _opens_prose(record: Record, is_last: bool) -> bool:
    """A lone name or time right under the last row is rather a row that lacks its other cells."""
    text = record.text
    if text[0].isdigit():
        return record.follows_gap and not is_last
    is_sentence = ": " in text or ":," in text or len(text.split()) > 3
    return bool(record.follows_gap or record.spans or is_sentence or zone_in_notes([text]))
