"""Truncated CG and BiCGSTAB (the paper's appendix A), on matrices in low-rank form.

Each method starts from X = 0 and yields X with the relative residual after every iteration, for
as long as it is asked. The defaults are the settings of Examples 3 and 4.

Every matrix has tall factors of its own, so an inner product or a truncation costs O(n r²), as
in the paper's appendix B. All dense products go through SciPy's BLAS: NumPy loads a second one,
and the idle threads of each would spin on the cores that the other needs.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from math import sqrt
from time import perf_counter
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dgemm, dsyrk
from scipy.linalg.lapack import dgeqrt
from scipy.sparse import csr_array

Steps = Iterator[tuple["LowRank", float]]

# Singular values below this, relative to the terms of a sum, are the rounding errors of the sum.
_NOISE = 2 * np.finfo(float).eps
# A factor with ‖UᵀU − I‖ below this is conditioned well enough for one sweep of Gram-Schmidt.
_NEARLY_ORTHONORMAL = 0.5


def cg(A: csr_array, C: np.ndarray, truncate: Truncation, optional: Collection[str] = "R") -> Steps:
    """Algorithm A.1 for A X + X Aᵀ = C Cᵀ. `optional` names which of Q and R are truncated."""
    factor = Factor(C)
    rhs = LowRank({(factor, factor): np.ones(C.shape[1])}, symmetric=True)
    X, R, P, initial = LowRank({}, symmetric=True), rhs, rhs, rhs.norm()
    while True:
        Q = truncate(P.sylvester(A, A), "Q" in optional)
        xi = P.dot(Q)
        X = truncate(X + R.dot(P) / xi * P)
        R = truncate(rhs - X.sylvester(A, A), "R" in optional)
        yield X, R.norm() / initial
        P = truncate(R - R.dot(Q) / xi * P)


def bicgstab(
    A: csr_array,
    B: csr_array,
    C1: np.ndarray,
    C2: np.ndarray,
    truncate: Truncation,
    optional: Collection[str] = "QS",
    variant: int = 1,
) -> Steps:
    """Algorithm A.2 for A X + X B = C1 C2ᵀ. A breakdown raises ZeroDivisionError.

    Variant 1 updates R by its recurrence, and variant 2 recomputes it from X. `optional` names
    which of Q, S and T are truncated, and of R in variant 2.
    """
    if variant not in (1, 2):
        raise ValueError(f"variant must be 1 or 2, but is {variant!r}")
    Bt = csr_array(B.T)
    rhs = LowRank({(Factor(C1), Factor(C2)): np.ones(C1.shape[1])})
    X, R, P, initial, rho = LowRank({}), rhs, rhs, rhs.norm(), rhs.dot(rhs)
    while True:
        Q = truncate(P.sylvester(A, Bt), "Q" in optional)
        alpha = rho / rhs.dot(Q)
        S = truncate(R - alpha * Q, "S" in optional)
        T = truncate(S.sylvester(A, Bt), "T" in optional)
        omega = T.dot(S) / T.dot(T)
        X = truncate(X + alpha * P + omega * S)
        if variant == 1:
            R = truncate(S - omega * T)
        else:
            R = truncate(rhs - X.sylvester(A, Bt), "R" in optional)
        yield X, R.norm() / initial
        rho, previous = rhs.dot(R), rho
        P = truncate(R + alpha / omega * rho / previous * (P - omega * Q))


def true_residual(A: csr_array, B: csr_array, C1: np.ndarray, C2: np.ndarray, X: LowRank) -> float:
    """‖C1 C2ᵀ − A X − X B‖_F / ‖C1 C2ᵀ‖_F, from which the recurrence of variant 1 can drift."""
    rhs = LowRank({(Factor(C1), Factor(C2)): np.ones(C1.shape[1])})
    return (rhs - X.sylvester(A, csr_array(B.T))).norm() / rhs.norm()


@dataclass
class Truncation:
    """The operator T: the least rank with ‖T(M) − M‖_F ≤ tol·‖M‖_F. It adds up its own time."""

    tol: float
    seconds: float = 0.0

    def __call__(self, M: LowRank, wanted: bool = True) -> LowRank:
        if not wanted:
            return M
        start = perf_counter()
        M = _truncated(M, self.tol)
        self.seconds += perf_counter() - start
        return M


class Factor:
    """A tall matrix that never changes, and so can remember its products."""

    def __init__(self, array: np.ndarray, orthonormal: bool = False) -> None:
        self.array, self.width = np.asfortranarray(array, dtype=float), array.shape[1]
        self.orthonormal = orthonormal  # up to rounding, magnified by small singular values
        self._images: dict[int, tuple[csr_array, Factor]] = {}
        self._grams: WeakKeyDictionary[Factor, np.ndarray] = WeakKeyDictionary()

    def image(self, A: csr_array) -> Factor:
        """A·self. Column by column, as SciPy would otherwise transpose both tall matrices."""
        if id(A) not in self._images:
            product = np.empty_like(self.array)
            for j in range(self.width):
                product[:, j] = A @ self.array[:, j]
            self._images[id(A)] = A, Factor(product)  # holding A keeps its id from being reused
        return self._images[id(A)][1]

    def gram(self, other: Factor) -> np.ndarray:
        """selfᵀ·other."""
        if other not in self._grams:
            if other is self:
                upper = dsyrk(1.0, self.array, trans=True)
                product = upper + np.triu(upper, 1).T
            else:
                product = dgemm(1.0, self.array, other.array, trans_a=True)
            self._grams[other], other._grams[self] = product, product.T
        return self._grams[other]


@dataclass
class LowRank:
    """The sum of U·diag(d)·Vᵀ over `terms`, which maps (U, V) to d. Adding only lists terms."""

    terms: dict[tuple[Factor, Factor], np.ndarray]
    symmetric: bool = False

    def __add__(self, other: LowRank) -> LowRank:
        terms = dict(self.terms)
        for pair, d in other.terms.items():
            terms[pair] = terms.get(pair, 0.0) + d
        return LowRank(terms, self.symmetric and other.symmetric)

    def __sub__(self, other: LowRank) -> LowRank:
        return self + -1.0 * other

    def __rmul__(self, scalar: float) -> LowRank:
        return LowRank({pair: scalar * d for pair, d in self.terms.items()}, self.symmetric)

    @property
    def rank(self) -> int:
        """The number of columns in the terms: the rank, if the matrix has been truncated."""
        return sum(len(d) for d in self.terms.values())

    def sylvester(self, A: csr_array, Bt: csr_array) -> LowRank:
        """A·self + self·B."""
        symmetric = self.symmetric and A is Bt
        left = {(U.image(A), V): d for (U, V), d in self.terms.items()}
        right = {(U, V.image(Bt)): d for (U, V), d in self.terms.items()}
        return LowRank(left, symmetric) + LowRank(right, symmetric)

    def dot(self, other: LowRank) -> float:
        return sum(
            float(np.einsum("i,ij,ij,j->", d, U.gram(Y), V.gram(Z), e))
            for (U, V), d in self.terms.items()
            for (Y, Z), e in other.terms.items()
        )

    def norm(self) -> float:
        """‖self‖_F. Not by `dot`, which loses half the digits where terms cancel."""
        if len(self.terms) <= 1 and all(U.orthonormal for U, _ in self.terms):
            return sum(_frobenius(d) for d in self.terms.values())
        return _frobenius(_core(self, *_both_sides(self)))


Coordinates = dict[Factor, np.ndarray]


def _truncated(M: LowRank, tol: float) -> LowRank:
    """M cut down to its leading singular triplets, or eigenpairs if it is symmetric.

    The kept vectors come from U = M V Σ⁻¹, at half the cost of applying Householder reflections.
    Column i then errs by eps/σ_i, which its weight σ_i takes back to eps.
    """
    if not M.terms:
        return M
    left, right = _both_sides(M)
    Y, sigma, Z = _decompose(_core(M, left, right), M.symmetric)
    rank = _kept(np.abs(sigma), tol, _NOISE * _largest_term(M, left, right))
    if rank == 0:
        return LowRank({}, M.symmetric)
    sigma = sigma[:rank]
    terms = [(U, d, V) for (U, V), d in M.terms.items()]
    new_U = new_V = _times(terms, right, Z[:, :rank] / sigma)
    if not M.symmetric:
        new_V = _times([term[::-1] for term in terms], left, Y[:, :rank] / sigma)
    return LowRank({(new_U, new_V): sigma}, M.symmetric)


def _both_sides(M: LowRank) -> tuple[Coordinates, Coordinates]:
    left = _coordinates(list(dict.fromkeys(U for U, _ in M.terms)))
    if M.symmetric:
        return left, left
    return left, _coordinates(list(dict.fromkeys(V for _, V in M.terms)))


def _coordinates(factors: list[Factor]) -> Coordinates:
    """Each factor's columns of R in a QR decomposition of them all. Q is never formed."""
    base = max(factors, key=lambda U: (U.orthonormal, U.width))
    others = [U for U in factors if U is not base]
    if others and base.orthonormal and _is_nearly_orthonormal(base):
        factors, R = [base, *others], _extended_triangle(base, others)
    else:
        R = _triangle(_side_by_side(factors))
    ends = np.cumsum([U.width for U in factors])
    return dict(zip(factors, np.hsplit(np.asfortranarray(R), ends[:-1]), strict=True))


def _is_nearly_orthonormal(U: Factor) -> bool:
    return _frobenius(U.gram(U) - np.eye(U.width)) < _NEARLY_ORTHONORMAL


def _extended_triangle(base: Factor, others: list[Factor]) -> np.ndarray:
    """R of [base, others]: Gram-Schmidt against the base, and Householder only for what is left."""
    R11 = linalg.cholesky(base.gram(base), check_finite=False)
    overlap = np.hstack([base.gram(U) for U in others])
    R12 = linalg.solve_triangular(R11, overlap, trans="T", check_finite=False)
    along = linalg.solve_triangular(R11, R12, check_finite=False)
    R22 = _triangle(dgemm(-1.0, base.array, along, 1.0, _side_by_side(others), overwrite_c=True))
    return np.block([[R11, R12], [np.zeros((len(R22), base.width)), R22]])


def _side_by_side(factors: list[Factor]) -> np.ndarray:
    return np.concatenate([U.array.T for U in factors]).T


def _triangle(tall: np.ndarray) -> np.ndarray:
    """R of a QR decomposition, which overwrites `tall`. geqrt is richer in GEMM than geqrf."""
    order = min(tall.shape)
    panel = min(order, 32 if order < 256 else 96)
    return np.triu(dgeqrt(panel, tall, overwrite_a=True)[0][:order])


def _core(M: LowRank, left: Coordinates, right: Coordinates) -> np.ndarray:
    """M in the orthonormal bases of its two sides."""
    return sum(dgemm(1.0, left[U] * d, right[V], trans_b=True) for (U, V), d in M.terms.items())


def _decompose(core: np.ndarray, symmetric: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """core = Y·diag(sigma)·Zᵀ, with sigma falling in magnitude."""
    if symmetric:
        values, vectors = linalg.eigh(core, driver="evd", overwrite_a=True)
        order = np.argsort(-np.abs(values))
        vectors = vectors[:, order]
        return vectors, values[order], vectors
    Y, sigma, Zt = linalg.svd(core, full_matrices=False, overwrite_a=True)
    return Y, sigma, Zt.T


def _largest_term(M: LowRank, left: Coordinates, right: Coordinates) -> float:
    return max(
        _frobenius(d * np.linalg.norm(left[U], axis=0) * np.linalg.norm(right[V], axis=0))
        for (U, V), d in M.terms.items()
    )


def _kept(sigma: np.ndarray, tol: float, noise: float) -> int:
    tails = np.sqrt(np.cumsum(sigma[::-1] ** 2))[::-1]
    return int(np.count_nonzero((tails > tol * tails[0]) & (sigma > noise)))


def _times(
    terms: list[tuple[Factor, np.ndarray, Factor]], right: Coordinates, Z: np.ndarray
) -> Factor:
    """The sum of the terms, times the vectors that have the coordinates Z."""
    weights: Coordinates = {}
    for U, d, V in terms:
        weights[U] = weights.get(U, 0.0) + dgemm(1.0, right[V] * d, Z, trans_a=True)
    product = np.zeros((len(terms[0][0].array), Z.shape[1]), order="F")
    for U, weight in weights.items():
        product = dgemm(1.0, U.array, weight, 1.0, product, overwrite_c=True)
    return Factor(product, orthonormal=True)


def _frobenius(M: np.ndarray) -> float:
    return sqrt(np.square(M).sum())
