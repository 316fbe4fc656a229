"""Swaps plans as `qaoi flash` does: a plan fills a numbered folder of qaoi/, and an empty marker
file puts it in use. See qaoi_boot.py. While a plan is on trial the old marker stays, so removing
the new one goes back.
"""

import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def _in_use() -> "list[int]":
    """The firmware's folder, and the plan's."""
    boot: "Any" = __import__("qaoi_boot")
    return list(boot.folders_in_use())


def _marker(folders: "list[int]") -> str:
    return "%d-%d.use" % (folders[0], folders[1])


def make() -> int:
    remove_unused()
    number = 1 + max(int(name) for name in os.listdir("qaoi") if name.isdigit())
    os.mkdir("qaoi/%d" % number)
    return number


def switch_to(number: int) -> None:
    _sync()
    open("qaoi/" + _marker([_in_use()[0], number]), "wb").close()
    _sync()


def go_back() -> bool:
    """False if there is no plan to go back to."""
    if sum(name.endswith(".use") for name in os.listdir("qaoi")) < 2:
        return False
    os.remove("qaoi/" + _marker(_in_use()))
    _sync()
    return True


def remove_unused() -> None:
    folders = _in_use()
    # Markers go first, so that none outlives its folder. What will not go only wastes space.
    for name in sorted(os.listdir("qaoi"), key=lambda name: name.isdigit()):
        try:
            if name.endswith(".use") and name != _marker(folders):
                os.remove("qaoi/" + name)
            elif name.isdigit() and int(name) not in folders:
                for file in os.listdir("qaoi/" + name):
                    if file.startswith("qaoi_"):
                        os.remove("qaoi/%s/%s" % (name, file))
                os.rmdir("qaoi/" + name)
        except (OSError, UnicodeError):
            pass


def _sync() -> None:
    # An STM32 holds writes in RAM for a while.
    if hasattr(os, "sync"):
        os.sync()
