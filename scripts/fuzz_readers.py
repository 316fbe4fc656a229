"""Fuzz one reader of users' files: python scripts/fuzz_readers.py READER [-max_total_time=60]

Any input must give a result or an InputError, within five seconds. This needs `pip install
atheris`, and is no part of the tests. Other options are libFuzzer's. An input that fails is saved
in the working folder, and naming it in place of the options runs it again.
"""

import logging
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris

TESTS = Path(__file__).parent.parent / "tests"
SAMPLES, LOGS = TESTS / "inputs" / "files", TESTS / "field" / "files"
sys.path.append(str(TESTS))

with atheris.instrument_imports(include=["qaoi_offline", "qaoi_field", "qaoi"]):
    from orbit_support import FLOCK, as_csv, as_kvn, as_xml, calendar
    from qaoi.explore.site_columns import read_site_table, site_values
    from qaoi_field.logs import read_logs
    from qaoi_field.series import series
    from qaoi_field.traffic import by_modem
    from qaoi_offline.base.errors import InputError
    from qaoi_offline.base.files import InputFile
    from qaoi_offline.inputs.headings import SEXAGESIMAL, SIDES, UNIT_WORDS
    from qaoi_offline.inputs.skyline import read_skyline
    from qaoi_offline.inputs.zones import ZONE_WORDS
    from qaoi_offline.site.contacts.window_list import read_windows
    from qaoi_offline.site.orbits.histories import histories_of
    from qaoi_offline.site.orbits.reading import read_elements
    from qaoi_offline.site.scenario import from_document, load
    from qaoi_offline.site.scenario.document import parse_document

WINDOWS = calendar({"kind": "windows", "file": "input.txt"}).settings.channel
ORBIT = load(SAMPLES / "orbit.toml")
WORDS = [
    *sorted({*SEXAGESIMAL, *SIDES, *UNIT_WORDS, *ZONE_WORDS}),
    *("date", "time zone", "utc offset", "status", "unit", "hemisphere", "Total", "times in "),
    *("Europe/Oslo", "UTC+2", "(dd/mm/yyyy)", "lat_min", "guard", "loss", "energy.rate", "1e999"),
]


def windows(file: InputFile) -> None:
    read_windows(WINDOWS.model_copy(update={"file": file}))


def sites(file: InputFile) -> None:
    for row in read_site_table(file).rows[:5]:
        with suppress(InputError):
            ORBIT.with_values(site_values(row))


def log(file: InputFile) -> None:
    file.path.write_bytes(file.data)
    series(by_modem(read_logs([file.path])))


def scenario(file: InputFile) -> None:
    from_document(parse_document(file.text(), file.path), file.path)


def samples(*patterns: str) -> list[str]:
    return [path.read_text("utf-8") for pattern in patterns for path in SAMPLES.glob(pattern)]


READERS = {
    "windows": (windows, samples("*.csv", "*.txt")),
    "sites": (sites, [*samples("*.csv"), "name,lat,lon,alt (ft),queries.period (h)\na,1°2',3,4,5"]),
    "elements": (
        lambda file: histories_of(read_elements(file)),
        [*samples("*.tle", "*.json"), *(form(FLOCK[:1]) for form in (as_csv, as_kvn, as_xml))],
    ),
    "skyline": (read_skyline, ["A\t\tH_hor\n-180\t\t3\n0\t\t9\n", "az (deg),el\n0,5\n90,7.5\n"]),
    "log": (log, [path.read_bytes()[:2000] for path in LOGS.glob("*-a.*")]),
    "scenario": (scenario, samples("*.toml")),
}


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] not in READERS:
        sys.exit(f"{__doc__}\nThe readers are {', '.join(READERS)}.")
    reader, seeds = READERS[sys.argv[1]]
    logging.getLogger("qaoi").setLevel(logging.ERROR)
    folder = Path(tempfile.mkdtemp(prefix="qaoi-fuzz-"))
    (corpus := folder / "corpus").mkdir()
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed if isinstance(seed, bytes) else seed.encode())
    escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in WORDS)
    (folder / "words").write_text("".join(f'"{word}"\n' for word in escaped))

    def run(data: bytes) -> None:
        with suppress(InputError):
            reader(InputFile(folder / "input.txt", data))

    given = sys.argv[2:]
    inputs = [] if any(not each.startswith("-") for each in given) else [str(corpus)]
    options = ["-timeout=5", "-max_total_time=60", f"-dict={folder / 'words'}"]
    atheris.Setup([sys.argv[0], *options, *given, *inputs], run)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
