"""manifest.json: what a bundle is, and the hash of each of its files."""

import hashlib
import json
from pathlib import Path
from typing import Annotated, Any

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import InputFile

FORMAT = 3
"""What a build writes. A bundle brings its own firmware, so only the host reads older formats."""
FIRST_FORMAT = 1

MANIFEST = "manifest.json"

PROBE_EVERY = 5
"""A node that doubts its plan still follows it in one attempt of this many, to see if it works."""

# No part is "..", a drive or holds a backslash, so none leads out of the bundle.
_InnerPath = Annotated[str, Field(pattern=r"^\.?\w[\w.-]*(/\w[\w.-]*)*$")]


class _Record(BaseModel):
    # Unknown keys are ignored, so a later release may add some without a new format number.
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Prediction(_Record):
    """The policy's exact metrics: ages in slots, and sends per slot."""

    qaoi: float
    aoi: float
    tx_rate: float


class Doubt(_Record):
    """What a miss adds to the node's doubt, what a hit takes off, and the sum that is too much."""

    miss: int
    hit: int
    limit: int
    """0 where the plan is never doubted."""


class Safeguards(_Record):
    seek_slots: int
    """Between two looks for the network's time."""
    listen_burst: int = 0
    """Looks at a stretch. Formats 1 and 2 have neither this nor the next."""
    listen_s: int = 0
    """Between two looks in the long run."""
    doubt_hearing: Doubt
    """For a radio that hears the network's time, and so knows that the network is there."""
    doubt_deaf: Doubt
    failure_s: int
    """The debt that a failed attempt adds. It wears off a second each second; 0 is no guard."""
    strain_limit_s: int
    """The most debt that allows another attempt."""


class CLibrary(_Record):
    plan_bytes: int
    """The tables and the wall clock's changes."""
    flash_bytes: dict[str, int]
    """Those with the library's code, at most, on "cortex_m" and on "avr"."""


class Manifest(_Record):
    format: int
    plan_id: Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
    valid_from: AwareDatetime | None
    valid_until: AwareDatetime | None
    slot_s: int
    passes: int | None
    """A calendar's unbroken runs of slots with a link."""
    predicted: Prediction
    fallback_qaoi: float | None = None
    """To expect after `valid_until`. Format 1 has neither this nor the next."""
    safeguards: Safeguards | None = None
    mpy_version: int
    table_bytes: int
    """The tables of the policy and of the fallback."""
    bundle_bytes: int
    """All that goes on a board: tables, and the compiled plan and firmware."""
    c_library: CLibrary | None = None
    """With `--target c`."""
    decisions_checked: int
    scenario: dict[str, Any]
    hashes: dict[_InnerPath, str]
    """SHA-256 of every other file of the bundle."""

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path = folder / MANIFEST
        if not path.is_file():
            problem = "it is a file" if folder.is_file() else "there is no such folder"
            if folder.is_dir():
                problem = f"it has no {MANIFEST}"
            raise InputError(
                f"{folder}: not a bundle, as {problem}; make one with `qaoi build SCENARIO -o DIR`"
            )
        try:
            document = json.loads(InputFile.read(path).text())
        except (json.JSONDecodeError, RecursionError):
            raise damaged(path, "not valid JSON") from None
        number = document.get("format") if isinstance(document, dict) else None
        if isinstance(number, int) and not FIRST_FORMAT <= number <= FORMAT:
            raise InputError(
                f"{path}: format: this qaoi reads formats {FIRST_FORMAT} to {FORMAT}, not "
                f"{number}; upgrade qaoi, or build the bundle again in a new folder"
            )
        try:
            return cls.model_validate(document)
        except ValidationError as error:
            details = error.errors()[0]
            key = ".".join(map(str, details["loc"])) or "its content"
            raise damaged(path, f"{key}: {details['msg'].lower()}") from None

    def to_bytes(self) -> bytes:
        return self.model_dump_json(indent=2).encode() + b"\n"


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def damaged(path: Path, problem: str) -> InputError:
    return InputError(f"{path}: {problem}; the bundle is damaged, so build it again")
