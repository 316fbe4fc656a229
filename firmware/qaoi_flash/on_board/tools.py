# Run in the REPL while flashing, for the work that mpremote would do slowly or not at all.

import os
import sys

_IS_FOLDER = 0x4000
_CHUNK_BYTES = 256


def describe() -> "dict[str, object]":
    block_bytes, _, _, _, free_blocks = os.statvfs(os.getcwd())[:5]
    return {
        "platform": sys.platform,
        "release": ".".join(str(part) for part in sys.implementation.version[:3]),
        "mpy_version": getattr(sys.implementation, "_mpy", 0) & 0xFF,
        "block_bytes": block_bytes,
        "free_bytes": block_bytes * free_blocks,
        "is_usb_drive": _is_usb_drive(),
    }


def _is_usb_drive() -> bool:
    try:
        return "MSC" in (__import__("pyb").usb_mode() or "")
    except (ImportError, AttributeError):
        return False


def modules_in(folder: str) -> "list[tuple[str, int]]":
    # The path and size of each module and table. Nothing else is ours: not a user's file, nor the
    # nonsense that FAT lists in a folder that was growing when the power failed.
    found = []
    try:
        for entry in os.ilistdir(folder):
            name, path = entry[0].lower(), folder + "/" + entry[0]
            if entry[1] == _IS_FOLDER:
                if name == "qaoi_node":
                    found += modules_in(path)
            elif name[name.rfind(".") :] in (".py", ".mpy", ".bin"):
                found.append((path, os.stat(path)[6]))
    except (OSError, UnicodeError):
        pass
    return found


def discard(folder: str) -> None:
    # What will not go only wastes space, as no folder is used twice.
    for path in [path for path, _ in modules_in(folder)] + [folder + "/qaoi_node", folder]:
        try:
            (os.remove if "." in path else os.rmdir)(path)
        except OSError:
            pass


def copy(source_path: str, target_path: str) -> None:
    with open(source_path, "rb") as source, open(target_path, "wb") as target:
        while chunk := source.read(_CHUNK_BYTES):
            target.write(chunk)


def contains(path: str, text: bytes) -> bool:
    # Whether a line has the text outside a comment.
    with open(path, "rb") as file:
        return any(text in line.split(b"#")[0] for line in file)


def wiring_refusal() -> "str | None":
    # A node whose UART or pins do not exist would reset at every boot, and never send.
    from qaoi_node.table import load_plan

    plan = load_plan()
    try:
        if plan.FORMAT == 1 and plan.RADIO == "rockblock":
            __import__("qaoi_node.iridium").iridium.RockBlock(plan)
        elif plan.FORMAT > 1 and plan.DRIVER:
            from qaoi_node.app import radio_of
            from qaoi_node.clock import Clock

            radio_of(plan, Clock())
    except (ValueError, TypeError, OSError) as error:
        return repr(error)
    return None


def bus_1() -> str:
    # Most ports name its pins when they print it.
    try:
        return repr(__import__("machine").I2C(1))
    except (AttributeError, OSError, TypeError, ValueError):
        return ""


def library() -> "list[str]":
    try:
        return os.listdir("lib")
    except OSError:
        return []


def own_watchdog() -> "str | None":
    # The name of one that boot.py started; "" if it has none. No program can stop it.
    if "boot.py" not in os.listdir() or not contains("boot.py", b"WDT("):
        return None
    names = [name for name, value in globals().items() if type(value).__name__ == "WDT"]
    return names[0] if names else ""


def state_format() -> int:
    newest = 0
    for name in os.listdir():
        if name in ("qaoi_state0", "qaoi_state1") and os.stat(name)[0] != _IS_FOLDER:
            with open(name, "rb") as file:
                newest = max(newest, sum(file.read(1)))
    return newest


def sync() -> None:
    # An STM32 holds writes in RAM for a while.
    if hasattr(os, "sync"):
        os.sync()
