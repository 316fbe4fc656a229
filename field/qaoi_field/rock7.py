"""Writing deliveries as the CSV export of Rock7, the RockBLOCK's provider."""

import csv
import io
from collections.abc import Iterable
from datetime import UTC
from pathlib import Path

from qaoi_field.delivery import Delivery
from qaoi_offline.base.files import refuse_foreign, write_atomically
from qaoi_offline.site.radios import ROCKBLOCK

_HEADINGS = (
    "Date Time (UTC),Device,Direction,Payload,Approx Lat/Lng,Payload (Text),Length (Bytes),Credits"
)
# Stands where a real export has a position, so that no real export is ever overwritten.
_MARK = "emulated by qaoi"
_MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"  # strftime's follow the locale.


def check_export_path(path: Path) -> None:
    """Stop unless `path` is free, or holds an export that `write_export` wrote."""

    def is_ours(content: bytes) -> bool:
        headings, *rows = content.decode(errors="replace").splitlines()
        return headings == _HEADINGS and all(f",{_MARK}," in row for row in rows)

    refuse_foreign(path, is_ours)


def write_export(path: Path, deliveries: Iterable[Delivery]) -> None:
    """Write them newest first. Like Rock7's own, the export has no column for the MOMSN."""
    check_export_path(path)
    rows = []
    for each in deliveries:
        assert each.time, "an export needs the time of each delivery"
        rows.append((each.time.astimezone(UTC), each))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for time, each in sorted(rows, key=lambda row: row[0], reverse=True):
        month, size = _MONTHS[3 * time.month - 3 : 3 * time.month], len(each.payload)
        when = f"{time:%d}/{month}/{time:%Y %H:%M:%S}"
        direction = "MT" if each.is_downlink else "MO"
        writer.writerow(
            (
                when,
                each.imei,
                direction,
                each.payload.hex(),
                _MARK,
                "",
                size,
                ROCKBLOCK.credits_for(size),
            )
        )
    write_atomically(path, f"{_HEADINGS}\n{text.getvalue()}")
