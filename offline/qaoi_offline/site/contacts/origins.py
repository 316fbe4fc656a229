"""Whose windows a list holds: the site that sees each, and the satellite that a title names."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from qaoi_offline.base.errors import InputError, log
from qaoi_offline.inputs.csv_table import CsvTable, Row, TableSection, line_list
from qaoi_offline.inputs.headings import plain_words
from qaoi_offline.site.orbits.elements import printable

_SITE = r"(?:observer|site|(?:ground ?|earth ?)?station|gs|facility|place)"
_SITE_HEADING = re.compile(rf"(?:{_SITE}|location)(?: (name|id|code|no|number))?")
_LABEL = re.compile(rf"(?:(target|satellite)|{_SITE})(?: name)? *[:=,][ ,]*(.+)", re.IGNORECASE)
# STK heads a report "Facility-Hut-To-Satellite-Tern, ...:" and each section "Hut-To-Tern".
_LINK = re.compile(r"(\S+?)-to-(\S.*?)(?::.*)?", re.IGNORECASE)
_ON_THE_GROUND = r"(?:Facility|Place|Target|AreaTarget|GroundVehicle|Ship)"
_GROUND_OBJECT = re.compile(rf"{_ON_THE_GROUND}-(\S+?)(?:-(?:Sensor|Receiver|Transmitter)-.*|,.*)?")
_GROUND_PATH = re.compile(rf"\b{_ON_THE_GROUND}/([^/\s]+)")
_MOST_CHARACTERS, _MOST_LISTED = 200, 5


class Origin(NamedTuple):
    """Either is empty where the file does not tell."""

    observer: str = ""
    target: str = ""
    is_link: bool = False
    """Whether `target` names both ends, as STK does."""


def rows_of_one_site(table: CsvTable, observer: str | None) -> list[tuple[Row, Origin]]:
    """The rows of `observer`. Without one, all rows, with a warning if they may mix sites."""
    rows = list(_with_origins(table))
    names = list({each.observer.casefold(): each.observer for _, each in rows}.values())
    names = [printable(name[:60]) for name in names if name]
    listed = ", ".join(map(repr, names[:_MOST_LISTED])) + ", ..." * (len(names) > _MOST_LISTED)
    if observer is not None:
        if unnamed := [row.line for row, origin in rows if not origin.observer]:
            raise InputError(
                f"{table.path}: no observer is named for {line_list(unnamed)}; name one in a "
                "column or a title such as 'Site: Hut', or remove channel.observer"
            )
        if own := [each for each in rows if each[1].observer.casefold() == observer.casefold()]:
            return own
        raise InputError(
            f"{table.path}: no window is for {observer!r}; set channel.observer to one of {listed}"
        )
    if len(names) > 1:
        log.warning(
            f"{table.path}: the windows of {len(names)} observers are taken together ({listed}); "
            "a node is at one site, so set channel.observer to its own"
        )
    elif len(table.sections) > 1 and not all(_is_accounted_for(*each) for each in rows):
        log.warning(
            f"{table.path}: its {len(table.sections)} sections are taken together, though they may "
            "be for several sites; keep only the node's own, under a title such as 'Site: Hut'"
        )
    return rows


def _is_accounted_for(row: Row, origin: Origin) -> bool:
    """Whether the site is known, or else that sections are by satellite."""
    satellite = (origin.target and not origin.is_link) or row.text("satellite") or row.text("name")
    return bool(origin.observer or satellite)


def _with_origins(table: CsvTable) -> Iterator[tuple[Row, Origin]]:
    """A row's own cell comes first, and then the last title above it."""
    columns = {section: _site_columns(section) for section in table.sections}
    titles, notes = _Titles(), sorted(table.notes.items(), reverse=True)
    for row in table.rows:
        while notes and notes[-1][0] < row.line:
            titles.read(notes.pop()[1][:_MOST_CHARACTERS].lstrip("# "))
        paths = (_GROUND_PATH.search(cell[:_MOST_CHARACTERS]) for cell in row.cells.values())
        named = [*map(row.text, columns[row.section]), *(path[1] for path in paths if path)]
        yield (
            row,
            titles.origin._replace(observer=next(filter(None, named), titles.origin.observer)),
        )


def _site_columns(section: TableSection) -> list[str]:
    """Those that give a name come first."""
    headings = {key: plain_words(heading.title) for key, heading in section.columns.items()}
    found = {
        key: match for key, text in headings.items() if (match := _SITE_HEADING.fullmatch(text))
    }
    return sorted(found, key=lambda key: found[key][1] != "name")


class _Titles:
    """What the titles so far say of the rows under them."""

    def __init__(self) -> None:
        self.origin = Origin()
        self._sites_come_second = False

    def read(self, note: str) -> None:
        if label := _LABEL.fullmatch(note):
            if label[1]:
                self.origin = Origin(self.origin.observer, label[2])
            else:
                self.origin = self.origin._replace(observer=label[2])
        elif link := _LINK.fullmatch(note):
            self.origin = Origin(self._site_of(*link.groups()), note.partition(":")[0], True)

    def _site_of(self, first: str, second: str) -> str:
        """Only a report's own title tells which end is on the ground. It has one first end."""
        if site := _GROUND_OBJECT.fullmatch(first):
            self._sites_come_second = False
            return site[1]
        if site := _GROUND_OBJECT.fullmatch(second):
            self._sites_come_second = True
            return site[1]
        return second if self._sites_come_second else self.origin.observer
