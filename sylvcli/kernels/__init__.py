"""The hot loops: a C extension, and its NumPy twin behind the same functions.

SYLV_KERNELS=numpy forces the twin; `avx2` or `baseline` caps the instruction set.
"""

import os
from importlib import import_module
from types import ModuleType


def _load() -> tuple[ModuleType | None, str]:
    wanted = os.environ.get("SYLV_KERNELS", "")
    if wanted == "numpy":
        return None, "NumPy kernels, as SYLV_KERNELS asks"
    try:
        module = import_module("sylvcli.kernels._native")
    except ImportError:
        return None, "NumPy kernels; the C extension was not built"
    return module, f"compiled kernels, {module.select(wanted)}"


native, DESCRIPTION = _load()


def choose(compiled: bool) -> ModuleType:
    """The extension, if it is there and the data suit it; else the twin."""
    return native if compiled and native else import_module("sylvcli.kernels.twin")
