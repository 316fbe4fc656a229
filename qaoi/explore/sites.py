"""A fleet's list of sites: each row's scenario, and a safe folder for its bundle."""

import hashlib
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from qaoi.explore.site_columns import read_site_table, site_values
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import InputFile, system_name
from qaoi_offline.inputs.csv_table import Row
from qaoi_offline.site.scenario import Scenario
from qaoi_offline.site.scenario.calendar import OrbitChannel

MAX_SITES = 10_000
SUMMARY_FILE = "summary.csv"

_PORTABLE_NAME = re.compile(r"\w([\w .-]*\w)?")
_RESERVED_NAME = re.compile(
    rf"(con|prn|aux|nul|com\w|lpt\w) *(\..*)?|{SUMMARY_FILE}", re.IGNORECASE
)
_MOST_NAME_CHARACTERS = 50


@dataclass(frozen=True)
class FleetSite:
    name: str
    folder: str
    """One step below the fleet's folder, on every system."""
    place: str
    """The file and line, for messages."""
    scenario: Scenario | InputError

    def path_in(self, fleet_folder: Path) -> Path:
        return fleet_folder / system_name(self.folder)


def read_sites(path: Path, base: Scenario) -> list[FleetSite]:
    """A row that is wrong gives a site with an error. Only a wrong table raises one."""
    if not isinstance(base.settings.channel, OrbitChannel):
        raise base.error("channel.kind", 'sites differ only under an "orbit" channel; use one')
    table = read_site_table(InputFile.read(path))
    if not 1 <= len(table.rows) <= MAX_SITES:
        raise InputError(f"{path}: {len(table.rows):,} sites; list from 1 to {MAX_SITES:,}")
    sites, first_with_folder = [], dict[str, Row]()
    for row in table.rows:
        name = row.cells.get("name", "")
        folder = folder_name(name)
        scenario: Scenario | InputError
        try:
            if not name:
                raise row.error("name", "empty; name the site")
            # Most disks ignore case, and some how an accent is composed.
            first = first_with_folder.setdefault(_folded(folder), row)
            if first is not row:
                raise row.error("name", f"line {first.line} has this name too; make them differ")
            scenario = _scenario(base, row)
        except InputError as error:
            scenario = error
        sites.append(FleetSite(name, folder, f"{path}: line {row.line}", scenario))
    return sites


def folder_name(name: str) -> str:
    """The name itself where that is safe, else its letters and a hash. Other rows play no part."""
    name = unicodedata.normalize("NFC", name)
    is_safe = _PORTABLE_NAME.fullmatch(name) and not _RESERVED_NAME.fullmatch(name)
    if is_safe and len(name) <= _MOST_NAME_CHARACTERS:
        return name
    letters = "-".join(re.findall(r"\w+", name))[:_MOST_NAME_CHARACTERS] or "site"
    return f"{letters}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _folded(folder: str) -> str:
    return unicodedata.normalize("NFKC", folder).casefold()


def _scenario(base: Scenario, row: Row) -> Scenario:
    values = site_values(row)
    try:
        return base.with_values(values)
    except InputError as error:
        problem = str(error).removeprefix(f"{base.path}: ")
        raise InputError(f"{row.path}: line {row.line}: {problem}") from None
