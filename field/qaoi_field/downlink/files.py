"""The parts that are due, as files to hand to any provider."""

import re
from collections.abc import Sequence
from pathlib import Path

from qaoi_field.downlink.progress import Progress
from qaoi_node.update_format import PART_BYTES, PART_FORMAT
from qaoi_offline.base.errors import InputError
from qaoi_offline.base.files import refuse_foreign, write_atomically

_NAME = re.compile(r"update-\d+-\d{4}\.sbd")


def write_parts(folder: Path, progress: Progress, chosen: Sequence[int]) -> list[Path]:
    """Parts that an earlier run left there are removed, so that none is paid for twice."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file; name a folder with -o")
    number = progress.transfer.number if progress.transfer else 0
    paths = [folder / f"update-{number}-{index:04}.sbd" for index in chosen]
    for path in paths:
        refuse_foreign(path, _is_part)
    for path, index in zip(paths, chosen, strict=True):
        write_atomically(path, progress.parts[index])
    for path in set(folder.glob("update-*.sbd")) - set(paths):
        if _NAME.fullmatch(path.name) and path.is_file() and _is_part(path.read_bytes()):
            path.unlink()
    return paths


def _is_part(content: bytes) -> bool:
    return 0 < len(content) <= PART_BYTES and content[0] == PART_FORMAT
