"""Compression, and the one place that declares convergence: from the factors that are saved."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sylvcli.basis import tall
from sylvcli.basis.problem import Problem
from sylvcli.basis.scaling import times_two_to
from sylvcli.core.polish import polished
from sylvcli.core.truncation import Residuals, affordable, decompose
from sylvcli.errors import Reason, Shortfall

# Shares of the tolerance. Compression stops short of it, and well short where rounding is felt,
# so that anyone's own evaluation of the residual agrees that it is met.
_TARGET, _CAUTIOUS_TARGET = 0.95, 0.5
_NEGLIGIBLE = 0.05
# A residual this far below its own rounding error is luck, and certifies nothing.
_LUCK = 4
# The leading columns, which carry all that matters of ‖X‖, stand for the rest in that error.
_LEADING = 12
# Polishing is in vain for a residual within this multiple of its rounding, or far beyond it.
_IN_VAIN = 10
# The eigenvalues of a Gram matrix mean something down to this share of the largest.
_RESOLVED = 8 * tall.EPS


@dataclass(frozen=True)
class Factors:
    """An iterate L · Y · Rᴴ, in any form. R is L for a Lyapunov equation."""

    L: np.ndarray
    Y: np.ndarray
    R: np.ndarray
    redundant: bool = False  # the columns are far from independent


@dataclass(frozen=True)
class Certified:
    """V · X · Wᴴ in the user's scale, its true residual, and that figure's rounding."""

    V: np.ndarray
    X: np.ndarray
    W: np.ndarray
    residual: float
    rounding: float
    converged: bool
    by_norms: float = 0.0  # the rounding that a method working by norms must expect

    @property
    def attainable(self) -> float:
        """The least tolerance that these factors would meet."""
        return max(self.residual, self.rounding / _LUCK)


def bytes_needed(problem: Problem, rank: int) -> int:
    """To hold factors of this rank and finish them."""
    rows = [problem.team.most_rows(side.n) for side in problem.sides]
    copies = 3 if problem.matrix_free else 1  # a product cannot be had by slabs
    columns = 2 * rank + problem.statement.s
    return problem.itemsize * (copies * sum(rows) * rank + tall.workspace(max(rows), columns))


def nothing(problem: Problem) -> Certified:
    """X = 0, which solves an equation with a zero right-hand side and no other."""
    empty = [np.zeros((len(side.C), 0), problem.dtype) for side in problem.sides]
    return Certified(
        empty[0], np.zeros((0, 0)), empty[-1], float(not problem.zero), 0.0, problem.zero
    )


def _by_norms(problem: Problem, values: np.ndarray) -> float:
    """The relative residual that an error of eps ‖X‖ can cause."""
    return (
        tall.EPS
        * abs(problem.form).sum()
        * float(np.hypot.reduce(values, initial=0))
        / problem.norm
    )


def _visible(problem: Problem, values: np.ndarray) -> int:
    """How many of these, largest first, could show in the residual; all, if their errors could."""
    if _by_norms(problem, values) > _NEGLIGIBLE * problem.tol:
        return len(values)
    tails = np.hypot.accumulate(abs(values[::-1])) * abs(problem.form).sum()
    return int(np.sum(tails > _NEGLIGIBLE * problem.tol * problem.norm))


def _rotated(problem: Problem, factors: Factors) -> Factors:
    """A shortcut for ±Z Zᴴ: one Gram matrix finds its leading part, to eps ‖X‖, however
    ill-conditioned Z is. Any other iterate, or one that needs more digits, is left as it is.
    """
    signed, U = np.linalg.eigh(factors.Y)
    sign = np.sign(signed.sum())
    if (sign * signed).min() < 0:
        return factors
    root = U * np.sqrt(abs(signed))
    U, values, _ = decompose(root.conj().T @ tall.gram(factors.L, problem.team) @ root, True)
    if (rank := _visible(problem, values)) and abs(values[rank - 1]) < _RESOLVED * values[0]:
        return factors
    L = tall.transform(factors.L, root @ U[:, : max(rank, 1)])
    return Factors(L, sign * np.eye(L.shape[1]), L)


def _orthonormal_form(
    problem: Problem, factors: Factors, compress: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """V, values, W, less the values that are too small to show in the residual."""
    if compress and factors.redundant and problem.lyapunov:
        factors = _rotated(problem, factors)
    talls = (factors.L, factors.R)[: len(problem.sides)]
    sides = [tall.orthonormalize(np.ascontiguousarray(L), problem.team) for L in talls]
    small = sides[0][2] @ factors.Y @ sides[-1][2].conj().T
    if not np.isfinite(small).all():
        raise Shortfall(Reason.DIVERGENCE)
    U, values, Z = decompose(small, problem.lyapunov)
    rank = _visible(problem, values) if compress else len(values)
    out = [tall.transform(K, M @ P[:, :rank]) for (K, M, _), P in zip(sides, (U, Z), strict=False)]
    return out[0], values[:rank], out[-1]


def _saved(problem: Problem, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """X in the user's scale, and that again in ours, which differs if it has underflowed."""
    saved = times_two_to(X, problem.exponent)
    if not np.isfinite(saved).all():
        raise Shortfall(Reason.RANGE)
    return saved, times_two_to(saved, -problem.exponent)


def _core(
    problem: Problem, found: Residuals, values: np.ndarray, rounding: float, compress: bool
) -> tuple[np.ndarray, float]:
    """The core to keep, and its residual."""
    tol = problem.tol
    if max(tol, _IN_VAIN * rounding) < found.whole < _IN_VAIN**2 * _by_norms(problem, values):
        X, residual = polished(found, values, problem.lyapunov)
        if residual < found.whole / 2 and np.array_equal(_saved(problem, X)[1], X):
            return X, residual
    if not compress:
        return np.diag(values), found.whole
    target = (_CAUTIOUS_TARGET if rounding > _NEGLIGIBLE * tol else _TARGET) * tol
    rank, residual = found.least_rank(affordable(found.whole, target, tol))
    return np.diag(values[:rank]), residual


def finish(problem: Problem, factors: Factors, compress: bool) -> Certified:
    """Orthonormalises the factors in place, and truncates as far as the true residual allows."""
    if not factors.Y.size:
        return nothing(problem)
    V, exact, W = _orthonormal_form(problem, factors, compress)
    tol, values = problem.tol, _saved(problem, exact)[1]
    rounding = by_norms = _by_norms(problem, values)
    if rounding > _NEGLIGIBLE * tol:  # that bound is far too high for graded matrices
        rounding = problem.rounding(V[:, :_LEADING], values[:_LEADING], W[:, :_LEADING])
    rounding += problem.rhs_rounding / problem.norm
    found = problem.residuals(V, values, W)
    if found.whole > tol and not np.array_equal(values, exact):
        raise Shortfall(Reason.RANGE)
    X, residual = _core(problem, found, values, rounding, compress)
    # An operator's entries are unknown, so its figure for rounding is too high to go by.
    luck = tol < rounding / _LUCK and not problem.matrix_free
    V = tall.first_columns(V, len(X))
    W = V if problem.lyapunov else tall.first_columns(W, len(X))
    converged = residual <= tol and not luck
    return Certified(V, _saved(problem, X)[0], W, residual, rounding, converged, by_norms)
