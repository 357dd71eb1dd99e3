"""Matrix-oriented CG and BiCGSTAB (Algorithms 2.1 and 2.2), on full n × m matrices.

Each method starts from X = 0 and yields X with the relative residual after every iteration, for
as long as it is asked. X is updated in place. At n = 10,000 a matrix takes 800 MB, so all lines
between two inner products are done together, on one piece that fits in the cache at a time.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import sqrt
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from threadpoolctl import ThreadpoolController

Steps = Iterator[tuple[np.ndarray, float]]
Tile = tuple[slice, slice]

# Pieces of about half a megabyte: in the cache, yet long beside a call from Python.
SLAB_ENTRIES = 80_000
TILE_SIDE = 256

_BLAS = ThreadpoolController()


def cg(A: csr_array, B: csr_array, C1: np.ndarray, C2: np.ndarray) -> Steps:
    """Algorithm 2.1 for A X + X B = C1 C2ᵀ, with A and B symmetric positive definite."""
    operator, R = _Operator(A, B), C1 @ C2.T
    X, P, Q = np.zeros(R.shape), R.copy(), np.empty(R.shape)
    sweep = partial(_sweep, operator.slabs)

    def apply(i: slice) -> float:
        Q[i] = operator.rows(P, i)
        return np.vdot(P[i], Q[i])

    def advance(alpha: float, i: slice) -> float:
        X[i] += alpha * P[i]
        R[i] -= alpha * Q[i]
        return np.vdot(R[i], R[i])

    def turn(beta: float, i: slice) -> None:
        np.add(R[i], beta * P[i], out=P[i])

    rho = initial = float(np.vdot(R, R))
    while True:
        (curvature,) = sweep(apply)
        previous, (rho,) = rho, sweep(advance, rho / curvature)
        yield X, sqrt(rho / initial)
        sweep(turn, rho / previous)


def lyapunov_cg(A: csr_array, C: np.ndarray) -> Steps:
    """Algorithm 2.1 for A X + X Aᵀ = C Cᵀ. Only the upper triangle of X is meaningful.

    Q = Y + Yᵀ with Y = A P takes one sparse product, and X and R need only their upper tiles.
    """
    operator, R = _Operator(A, A.T), C @ C.T
    X, P, Y = np.zeros(R.shape), R.copy(), np.empty(R.shape)
    sides = _cut(len(R), TILE_SIDE)
    tiles = [(i, j) for i in sides for j in sides if i.start <= j.start]

    def apply(i: slice) -> float:
        Y[i] = AP = operator.left_rows(P, i)
        return 2 * np.vdot(P[i], AP)

    def descend(alpha: float, tile: Tile) -> float:
        i, j = tile
        update = np.ascontiguousarray(Y[j, i]).T + Y[tile]
        update *= -alpha
        update += R[tile]
        R[tile] = update
        flat = update.ravel(order="K")
        return np.vdot(flat, flat) * (1 if i == j else 2)

    def advance_and_turn(alpha: float, beta: float, tile: Tile) -> None:
        i, j = tile
        direction = P[tile].copy()
        X[tile] += alpha * direction
        direction *= beta
        direction += R[tile]
        P[tile], P[j, i] = direction, direction.T

    rho = initial = float(np.vdot(R, R))
    while True:
        alpha = rho / _sweep(operator.slabs, apply)[0]
        previous, (rho,) = rho, _sweep(tiles, descend, alpha)
        _sweep(tiles, advance_and_turn, alpha, rho / previous)
        yield X, sqrt(rho / initial)


def bicgstab(A: csr_array, B: csr_array, C1: np.ndarray, C2: np.ndarray) -> Steps:
    """Algorithm 2.2 for A X + X B = C1 C2ᵀ. A breakdown raises ZeroDivisionError."""
    operator, R = _Operator(A, B), C1 @ C2.T
    X, P, Q, T = np.zeros(R.shape), R.copy(), np.empty(R.shape), np.empty(R.shape)
    S = R  # they are never needed at the same time
    sweep = partial(_sweep, operator.slabs)

    def shadow(M: np.ndarray, i: slice) -> float:
        """The slab's share of ⟨C1 C2ᵀ, M⟩. The factors spare a pass over a sixth matrix."""
        return np.vdot(C1[i], M[i] @ C2)

    def apply_to_direction(i: slice) -> float:
        Q[i] = operator.rows(P, i)
        return shadow(Q, i)

    def half_step(alpha: float, i: slice) -> None:
        S[i] -= alpha * Q[i]

    def apply_to_residual(i: slice) -> tuple[float, float]:
        T[i] = operator.rows(S, i)
        return np.vdot(T[i], S[i]), np.vdot(T[i], T[i])

    def advance(alpha: float, omega: float, i: slice) -> tuple[float, float]:
        X[i] += alpha * P[i]
        X[i] += omega * S[i]
        R[i] -= omega * T[i]
        return shadow(R, i), np.vdot(R[i], R[i])

    def turn(beta: float, omega: float, i: slice) -> None:
        P[i] -= omega * Q[i]
        P[i] *= beta
        P[i] += R[i]

    rho = initial = float(np.vdot(R, R))
    while True:
        alpha = rho / sweep(apply_to_direction)[0]
        sweep(half_step, alpha)
        ts, tt = sweep(apply_to_residual)
        omega = ts / tt
        previous, (rho, squared_norm) = rho, sweep(advance, alpha, omega)
        yield X, sqrt(squared_norm / initial)
        sweep(turn, alpha / omega * rho / previous, omega)


class _Operator:
    """M ↦ A M + M B, a slab of rows at a time."""

    def __init__(self, A: csr_array, B: csr_array) -> None:
        self.slabs = _cut(A.shape[0], max(1, SLAB_ENTRIES // B.shape[0]))
        self._A_rows = {i.start: A[i] for i in self.slabs}
        self._Bt = csr_array(B.T)

    def left_rows(self, M: np.ndarray, i: slice) -> np.ndarray:
        return self._A_rows[i.start] @ M

    def rows(self, M: np.ndarray, i: slice) -> np.ndarray:
        image = self.left_rows(M, i)
        image += (self._Bt @ M[i].T).T
        return image


def _cut(length: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def _sweep(pieces: Sequence[Any], work: Callable[..., Any], *scalars: float) -> list[float]:
    """Call work(*scalars, piece) for every piece, on all cores, and add up what it returns."""
    cores = min(os.cpu_count() or 1, len(pieces))

    def share(core: int) -> list[Any]:
        # Neighbouring slabs read the same rows, so each core takes an unbroken run of them.
        first, last = (len(pieces) * c // cores for c in (core, core + 1))
        return [work(*scalars, piece) for piece in pieces[first:last]]

    with _BLAS.limit(limits=1), ThreadPoolExecutor(cores) as pool:
        parts = [part for run in pool.map(share, range(cores)) for part in run if part is not None]
    return np.atleast_1d(np.sum(parts, axis=0)).tolist()
