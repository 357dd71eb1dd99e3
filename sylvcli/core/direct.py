"""Bartels–Stewart for Σ form[i, j] · (H, I)[i] · Y · (G, I)[j]ᴴ = C, with dense H and G."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from sylvcli import threads
from sylvcli.errors import Reason, Shortfall
from sylvcli.kernels import lapack

# LAPACK's triangular solver is unblocked, so it gets only blocks of this size.
_BLOCK = 48
# An eigenvalue of the operator within this share of its norm cannot be told from zero.
_ZERO = 8 * np.finfo(float).eps


@dataclass(frozen=True)
class _Schur:
    """M = U T Uᴴ, with T upper triangular but for real 2 × 2 blocks."""

    T: np.ndarray
    U: np.ndarray

    @classmethod
    def of(cls, M: np.ndarray, hermitian: bool, triangular: bool) -> _Schur:
        if hermitian:
            values, U = np.linalg.eigh((M + M.conj().T) / 2)
            return cls(np.diag(values), U)
        T, U = lapack.schur(M)
        if triangular and T.diagonal(-1).any():
            T, U = scipy.linalg.rsf2csf(T, U, check_finite=False)
        return cls(T, U)

    def eigenvalues(self) -> np.ndarray:
        """LAPACK leaves a 2 × 2 block as [[a, b], [c, a]], whose eigenvalues are a ± √(b c)."""
        values = self.T.diagonal().astype(complex)
        pairs = 1j * np.sqrt(abs(self.T.diagonal(1) * self.T.diagonal(-1)))
        values[:-1] += pairs
        values[1:] -= pairs
        return values


def _half(T: np.ndarray) -> int:
    """The middle of T, but not inside a 2 × 2 block."""
    half = len(T) // 2
    return half + bool(T[half, half - 1])


class DirectSolver:
    """Decomposes each of one or two (matrix, is Hermitian) sides. Refuses a singular equation."""

    def __init__(self, sides: list[tuple[np.ndarray, bool]], form: np.ndarray) -> None:
        (self.c, self.a), (self.b, self.d) = form.tolist()
        schurs = list(threads.each(lambda side: _Schur.of(*side, self.c != 0), sides))
        self.left, self.right = schurs[0], schurs[-1]
        self.real = not any(np.iscomplexobj(M) for M, _ in sides)
        x, y = self.left.eigenvalues()[:, None], self.right.eigenvalues().conj()
        diagonal = all(hermitian for _, hermitian in sides)
        if diagonal:
            x, y = x.real, y.real
        values = (self.a + self.c * y) * x + (self.b * y + self.d)
        h, g = (abs(schur.T).max() for schur in (self.left, self.right))
        if abs(values).min() <= _ZERO * (np.array([h, 1]) @ abs(form) @ np.array([g, 1])):
            raise Shortfall(Reason.SINGULAR)
        self.values = values if diagonal else None

    def solve(self, C: np.ndarray) -> np.ndarray:
        """C may be given by its leading rows and columns alone."""
        U, Z = self.left.U, self.right.U
        Y = U[: len(C)].conj().T @ C @ Z[: C.shape[1]]
        if self.values is not None:
            Y /= self.values
        else:
            self._substitute(self.left.T, self.right.T, Y)
        Y = U @ Y @ Z.conj().T
        if not np.isfinite(Y).all():
            raise Shortfall(Reason.SINGULAR)
        return np.ascontiguousarray(Y.real) if self.real else Y

    def _substitute(self, T: np.ndarray, S: np.ndarray, Y: np.ndarray) -> None:
        """Back substitution in place, halving the longer side so that products do the work."""
        a, b, c = self.a, self.b, self.c
        if max(Y.shape) <= _BLOCK:
            self._substitute_block(T, S, Y)
        elif len(T) >= len(S):
            k = _half(T)
            self._substitute(T[k:, k:], S, Y[k:])
            Y[:k] -= T[:k, k:] @ (a * Y[k:] + (c * Y[k:] @ S.conj().T if c else 0))
            self._substitute(T[:k, :k], S, Y[:k])
        else:
            k = _half(S)
            self._substitute(T, S[k:, k:], Y[:, k:])
            Y[:, :k] -= (b * Y[:, k:] + (c * T @ Y[:, k:] if c else 0)) @ S[:k, k:].conj().T
            self._substitute(T, S[:k, :k], Y[:, :k])

    def _substitute_block(self, T: np.ndarray, S: np.ndarray, Y: np.ndarray) -> None:
        """P Y + Q Y Sᴴ = C, where P = a T + d I and Q = c T + b I."""
        P, Q = self.a * T + self.d * np.eye(len(T)), self.c * T + self.b * np.eye(len(T))
        trsyl, trtrs = scipy.linalg.get_lapack_funcs(("trsyl", "trtrs"), (Y,))
        if not self.c:
            solution, scale, _ = trsyl(P, self.b * S, Y, tranb="C")
            Y[:] = solution / scale
            return
        for j in reversed(range(len(S))):
            known = Q @ (Y[:, j + 1 :] @ S[j, j + 1 :].conj())
            Y[:, j] = trtrs(P + S[j, j].conj() * Q, Y[:, j] - known)[0]
