# Finds the plan that `qaoi flash` installed last.
#
# Firmware and plan each fill a numbered folder of qaoi/. The empty file qaoi/3-4.use puts
# folders 3 and 4 in use. It is made last, and the one with the highest number counts.
# Keep this file as it is between releases: FAT cannot replace it in one step.

import os
import sys


def folders_in_use() -> "list[int]":
    try:
        names = os.listdir("qaoi")
    except OSError:
        return []
    newest = []  # type: list[int]
    for name in names:
        numbers = name[:-4].split("-")
        if name.endswith(".use") and all(number.isdigit() for number in numbers):
            folders = [int(number) for number in numbers]
            if not newest or max(folders) > max(newest):
                newest = folders
    return newest


def activate(folders: "list[int] | None" = None) -> None:
    # First on the path, so that no stray copy of a module can win.
    for number in folders or folders_in_use():
        sys.path.insert(0, "%s/qaoi/%d" % (os.getcwd().rstrip("/"), number))
