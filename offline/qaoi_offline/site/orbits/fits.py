"""Where the built-in fits lie. A released one stays for good, since bundles name it by its date."""

from datetime import date
from pathlib import Path

_FOLDER = Path(__file__).parent


def fit_path(constellation: str, fit_date: date) -> Path:
    return _FOLDER / f"{constellation}-{fit_date}.toml"


def fit_dates(constellation: str) -> list[date]:
    """Oldest first."""
    paths = _FOLDER.glob(f"{constellation}-*.toml")
    return sorted(date.fromisoformat(path.stem.partition("-")[2]) for path in paths)
