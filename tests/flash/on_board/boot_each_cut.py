# Replays block writes on a flash image, and boots it after each half write and each whole one.
# Prints one JSON line a boot. Arguments: filesystem, image file, and a file of
# [offset, hex].

import hashlib
import json
import os
import sys
import time

import vfs

filesystem, image_path, writes_path = sys.argv[1:]
with open(image_path, "rb") as file:
    image = bytearray(file.read())
with open(writes_path) as file:
    writes = json.load(file)
block_bytes = 512 if filesystem == "fat" else 4096


class Flash:
    def readblocks(self, block, buffer, offset=0):
        start = block * block_bytes + offset
        buffer[:] = memoryview(image)[start : start + len(buffer)]

    def writeblocks(self, block, buffer, offset=0):
        raise AssertionError("booting must not write")

    def ioctl(self, operation, _):
        return {4: len(image) // block_bytes, 5: block_bytes}.get(operation, 0)


class NodeStarted(BaseException):
    pass


class Time:
    # The node begins by waiting out its boot window.
    def sleep_ms(self, _):
        raise NodeStarted

    def __getattr__(self, name):
        return getattr(time, name)


def hashes(folder, prefix=""):
    found = {}
    for entry in os.ilistdir(folder):
        if entry[1] == 0x8000:
            with open(folder + "/" + entry[0], "rb") as file:
                found[prefix + entry[0]] = hashlib.sha256(file.read()).digest().hex()
    return found


def boot():
    sys.path[:] = ["", "/lib"]
    sys.modules.clear()
    sys.modules["time"] = Time()
    if "main.py" not in os.listdir():
        return None
    try:
        with open("main.py") as file:
            exec(file.read(), {})
    except NodeStarted:
        import qaoi_plan

        import qaoi_node

        runs = hashes(qaoi_plan.__file__.rpartition("/")[0])
        runs.update(hashes(qaoi_node.__path__, "qaoi_node/"))
        return runs
    return None


def report():
    vfs.umount("/")
    # Long reads make littlefs several times quicker here.
    vfs.mount(
        vfs.VfsFat(Flash()) if filesystem == "fat" else vfs.VfsLfs2(Flash(), readsize=512), "/"
    )
    os.chdir("/")
    try:
        runs = boot()
    except Exception as error:
        runs = repr(error)
    print(json.dumps({"runs": runs, "root": hashes("/")}))


report()
for offset, text in writes:
    data = bytes.fromhex(text)
    for count in (len(data) // 2, len(data)):
        memoryview(image)[offset : offset + count] = data[:count]
        report()
