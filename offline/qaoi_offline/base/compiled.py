"""The one way in which this package compiles a kernel."""

import zlib
from collections.abc import Callable
from numbers import Number
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba

from qaoi_offline.base.errors import log

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Sums may be reordered so that loops vectorise; infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "nsz"}}


def compiled(function: Callable[Arguments, Result], **options: Any) -> Callable[Arguments, Result]:
    """Compile on first use, and cache beside the source or else in the user's cache folder.

    Numba notices edits to the kernel's own file only, and fails on a cache that names a class
    which is gone. So the cache is named after all that goes into the kernel.
    """
    function.__qualname__ += f"_{_fingerprint(function):08x}"
    try:
        kernel = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        log.warning("no folder to cache compiled code in; set NUMBA_CACHE_DIR to start faster")
        kernel = numba.njit(**_OPTIONS, **options)(function)
    return cast(Callable[Arguments, Result], kernel)


def _fingerprint(function: Callable[..., Any]) -> int:
    """Of the kernel's file, the files of the pieces that it imports, and their constants.

    Those pieces must not import pieces in their turn.
    """
    pieces = [each.py_func for each in function.__globals__.values() if hasattr(each, "py_func")]
    files = {Path(each.__code__.co_filename): each.__globals__ for each in (function, *pieces)}
    fingerprint = 0
    for file, names in sorted(files.items()):
        frozen = {
            name: getattr(value, "_fields", value)
            for name, value in sorted(names.items())
            if isinstance(value, Number) or (isinstance(value, type) and hasattr(value, "_fields"))
        }
        source = file.read_bytes() if file.is_file() else b""
        fingerprint = zlib.crc32(source + repr(frozen).encode(), fingerprint)
    return fingerprint


def piece(function: Callable[Arguments, Result], **options: Any) -> Callable[Arguments, Result]:
    """Part of a kernel: called by kernels alone, inlined into them and cached with them."""
    # Without the wrappers through which Python would call it, it compiles faster.
    options |= {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Callable[Arguments, Result], numba.njit(**options, **_OPTIONS)(function))


def compiled_in_place(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a kernel that makes no array, and so need not count references to any.

    Where its steps are short and take many arrays, the counting is two thirds of the time.
    """
    return compiled(function, _nrt=False)


def piece_in_place(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Part of such a kernel."""
    return piece(function, _nrt=False)
