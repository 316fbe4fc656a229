"""The example scenarios. Each file's first line describes it."""

from pathlib import Path

NAMES = (
    "river-gauge",
    "buoy",
    "solar-station",
    "iridium-valley",
    "sparse",
    "geo-orbit",
    "geo",
    "leo",
    "leo-random",
    "gilbert",
)


def path_of(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.toml")


def describe(name: str) -> str:
    return path_of(name).read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
