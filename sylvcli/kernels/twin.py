"""The kernels in NumPy. They also take complex data, and suit an H that is not banded.

Row i of a core is zero from column `ends[i]` on. With `hermitian` the C kernels keep the upper
triangle alone, while these keep both. `threads` is for the C kernels.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

# Rows at a time: few enough to skip most zeros of a wedge or band, and enough for BLAS.
_PANEL = 96


def _panels(ends: np.ndarray) -> Iterator[tuple[slice, slice]]:
    for first in range(0, len(ends), _PANEL):
        yield slice(first, min(first + _PANEL, len(ends))), slice(int(ends[first]))


def dot(X: np.ndarray, Y: np.ndarray, ends: np.ndarray, hermitian: bool, threads: int) -> complex:
    """trace(Xᴴ Y)."""
    total = sum(np.vecdot(X[panel], Y[panel]).sum().item() for panel in _panels(ends))
    return total.real if hermitian else total


def combine(
    out: np.ndarray,
    weights: tuple[complex, ...],
    cores: tuple[np.ndarray, ...],
    ends: np.ndarray,
    hermitian: bool,
    threads: int,
) -> float:
    """out = Σ weights[t] · cores[t], where out may be one of the cores. Returns ‖out‖²."""
    for panel in _panels(ends):
        total = weights[0] * cores[0][panel]
        for weight, core in zip(weights[1:], cores[1:], strict=True):
            total += weight * core[panel]
        out[panel] = total
    return dot(out, out, ends, hermitian, threads).real


def banded_product(
    H: np.ndarray, band: tuple[int, int], Y: np.ndarray, ends: np.ndarray | None = None
) -> np.ndarray:
    """H Y, for a Y whose missing rows are zero; only within `ends`, if those are given."""
    ends = np.full(len(H), Y.shape[1]) if ends is None else ends
    out = np.zeros((len(ends), Y.shape[1]), Y.dtype)
    for rows, columns in _panels(ends):
        reach = slice(max(rows.start - band[0], 0), min(rows.stop + band[1], len(Y)))
        out[rows, columns] = H[rows, reach] @ Y[reach, columns]
    return out


def apply(
    Q: np.ndarray,
    Y: np.ndarray,
    form: tuple[float, float, float, float],
    H: np.ndarray,
    h_band: tuple[int, int],
    G: np.ndarray,
    g_band: tuple[int, int],
    ends: np.ndarray,
    hermitian: bool,
    threads: int,
) -> tuple[complex, float]:
    """Q = a H Y + b Y Gᴴ + c H Y Gᴴ + d Y. Returns ⟨Y, Q⟩ and ‖Q‖².

    A band is the number of diagonals (below, above) the main one.
    """
    a, b, c, d = form
    Q, Y = Q[: len(ends), : ends[0]], Y[: len(ends), : ends[0]]
    heights = np.searchsorted(-ends, -np.arange(ends[0]))

    def right(M: np.ndarray) -> np.ndarray:
        return banded_product(G, g_band, M.conj().T, heights).conj().T

    HY = banded_product(H, h_band, Y, ends)
    if hermitian:
        half = a * HY + (c / 2 * right(HY) + d / 2 * Y if c or d else 0)
        np.add(half, half.conj().T, out=Q)
    else:
        np.add(a * HY, right(b * Y + c * HY if c else b * Y), out=Q)
        if d:
            Q += d * Y
    return dot(Y, Q, ends, hermitian, threads), dot(Q, Q, ends, hermitian, threads).real


def sweep(
    block: np.ndarray,
    s: int,
    weights: np.ndarray | None,
    first: int,
    out: np.ndarray | None,
    threads: int,
    matrix: Any = None,
    source: np.ndarray | None = None,
) -> None:
    """Up to three operations on Z, the last s of the vectors in the rows of `block`.

    Z = matrix · source; then Z = weights · block, where no vector takes in a later one; then
    out[t, j] = ⟨block[first + t], Z[j]⟩. The C kernel takes the matrix in packed form.
    """
    Z = block[-s:]
    if source is not None:
        for z, x in zip(Z, source, strict=True):
            z[:] = matrix @ x
    if weights is not None:
        Z[:] = weights @ block
    if out is not None:
        out[:] = (block[first : first + len(out)] @ Z.conj().T).conj()
