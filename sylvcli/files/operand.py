"""Read one operand of the equation from a file."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from sylvcli.errors import InputError
from sylvcli.memory import Budget


@dataclass(frozen=True)
class Operand:
    """A matrix as it was read: all of it, or the window that was asked for."""

    name: str
    shape: tuple[int, int]
    values: np.ndarray | sp.sparray


def read_operand(
    spec: str,
    *,
    note: Callable[[str], None] = lambda _: None,
    budget: Budget | None = None,
    window: Callable[[tuple[int, int]], tuple[slice, slice]] | None = None,
    threads: int | None = None,
) -> Operand:
    """Read FILE or FILE:NAME."""
    import scipy.io

    path, _, variable = spec.partition(":")
    try:
        if variable:
            values = scipy.io.loadmat(path, variable_names=[variable])[variable]
        else:
            with Path(path).open("rb") as file:
                binary = file.read(6) == b"\x93NUMPY"
            values = np.load(path) if binary else scipy.io.mmread(path)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{spec}: {error}") from None
    values = values.astype(np.result_type(values.dtype, np.float64))
    if sp.issparse(values):
        values = sp.csr_array(values)
    elif values.ndim == 1:
        values = values[:, None]
    return Operand(spec, values.shape, values[window(values.shape)] if window else values)
