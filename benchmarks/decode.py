"""Printing 50,000 messages against writing their readings: python benchmarks/decode.py

Each time is one whole `qaoi decode` of an export, with its output sent to a file.
"""

import struct
import subprocess
import sys
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

from timing import best_time_s

from qaoi_field.delivery import Delivery
from qaoi_field.rock7 import write_export
from qaoi_node.message import encode

MESSAGES = 50_000
WAYS = {"-o readings.csv": ["-o", "readings.csv"], "a table": [], "--json": ["--json"]}


def delivery(number: int) -> Delivery:
    time = datetime(2026, 7, 1, tzinfo=UTC) + timedelta(hours=number)
    payload = encode(0, number, int(time.timestamp()), struct.pack(">H", number))
    return Delivery(time + timedelta(seconds=25), "300000000000010", None, payload)


def decode_s(folder: Path, options: list[str]) -> float:
    def run() -> None:
        with (folder / "printed").open("wb") as stream:
            command = [sys.executable, "-m", "qaoi", "decode", "export.csv", *options]
            subprocess.run(command, cwd=folder, stdout=stream, check=True)

    return best_time_s(run, runs=3)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        write_export(Path(name) / "export.csv", map(delivery, range(MESSAGES)))
        times_s = {way: decode_s(Path(name), options) for way, options in WAYS.items()}
    for way, time_s in times_s.items():
        print(f"{way:16} {time_s:5.2f} s   {time_s / times_s['-o readings.csv']:.2f} of writing")


if __name__ == "__main__":
    main()
