"""Compression, and the one place that declares convergence: from the factors that are saved."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sylvcli.basis import tall
from sylvcli.basis.problem import Problem
from sylvcli.basis.scaling import times_two_to
from sylvcli.core.truncation import affordable, decompose
from sylvcli.errors import Reason, Shortfall

# Shares of the tolerance. Compression stops short of it, and well short where rounding is felt,
# so that anyone's own evaluation of the residual agrees that it is met.
_TARGET, _CAUTIOUS_TARGET = 0.95, 0.5
_NEGLIGIBLE = 0.05
# A residual this far below its own rounding error is luck, and certifies nothing.
_LUCK = 4
# The leading columns, which carry all that matters of ‖X‖, stand for the rest in that error.
_LEADING = 12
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
    """V · diag(values) · Wᴴ in the user's scale, its true residual, and that figure's rounding."""

    V: np.ndarray
    values: np.ndarray
    W: np.ndarray
    residual: float
    rounding: float
    converged: bool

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
    return Certified(empty[0], np.zeros(0), empty[-1], float(not problem.zero), 0.0, problem.zero)


def _visible(problem: Problem, values: np.ndarray) -> int:
    """How many of these, largest first, could show in the residual."""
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


def finish(problem: Problem, factors: Factors, compress: bool) -> Certified:
    """Orthonormalises the factors in place, and truncates as far as the true residual allows."""
    if not factors.Y.size:
        return nothing(problem)
    V, values, W = _orthonormal_form(problem, factors, compress)
    tol = problem.tol
    # Judge the values as they will be saved, which differs if they overflow or underflow.
    saved = times_two_to(values, problem.exponent)
    as_saved = times_two_to(saved, -problem.exponent)
    if not np.isfinite(saved).all():
        raise Shortfall(Reason.RANGE)

    rounding = tall.EPS * abs(problem.form).sum() * float(np.hypot.reduce(values, initial=0.0))
    rounding /= problem.norm
    if rounding > _NEGLIGIBLE * tol:  # this bound by norms is far too high for graded matrices
        rounding = problem.rounding(V[:, :_LEADING], values[:_LEADING], W[:, :_LEADING])
    rounding += problem.rhs_rounding / problem.norm
    residuals = problem.residuals(V, as_saved, W)
    rank, residual = len(values), residuals.whole
    if residual > tol and not np.array_equal(as_saved, values):
        raise Shortfall(Reason.RANGE)
    if compress:
        target = (_CAUTIOUS_TARGET if rounding > _NEGLIGIBLE * tol else _TARGET) * tol
        rank, residual = residuals.least_rank(affordable(residual, target, tol))
    # An operator's entries are unknown, so its figure for rounding is too high to go by.
    luck = tol < rounding / _LUCK and not problem.matrix_free
    V = tall.first_columns(V, rank)
    W = V if problem.lyapunov else tall.first_columns(W, rank)
    return Certified(V, saved[:rank], W, residual, rounding, residual <= tol and not luck)
