"""Checking a result. The arithmetic here is written out anew, and shares none with the solver's."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from sylvcli.equation import Equation, Matrix, Side
from sylvcli.errors import InputError
from sylvcli.memory import Budget
from sylvcli.operands import Sources, equation_of
from sylvcli.options import check_tol
from sylvcli.solution import Solution, strict

# X is formed up to this many entries, and solved for again up to this size a side.
_DENSE_ENTRIES, _REFERENCE_SIZE = 4_000_000, 300
_SLAB_ROWS = 8192
_ORTHONORMAL = 1e-8
# Two evaluations of one residual may differ by this much, however small it is.
_NOISE = 1e-13
# Forming X rounds the residual too. Up to this many eps · |A| |X| |F|, the factors decide.
_DENSE_ROUNDING = 8


@dataclass(frozen=True)
class Verification:
    """True if the result passes."""

    passed: bool
    residual: float
    tol: float
    mode: str  # "dense" if X was formed, else "factors"
    operands: str  # "stored" or "given"
    equation: str
    orthogonality: float  # the largest entry of VᴴV − I and WᴴW − I
    distance: float | None  # relative, to a Bartels–Stewart solution, at the smallest sizes
    message: str  # why it fails

    def __bool__(self) -> bool:
        return self.passed

    def summary(self) -> dict[str, Any]:
        return strict(asdict(self))


def _norm(M: np.ndarray) -> float:
    return float(scipy.linalg.norm(M.ravel(), check_finite=False)) if M.size else 0.0


def _times(M: Matrix | None, V: np.ndarray) -> np.ndarray:
    return V if M is None or not V.size else M @ V


def _terms(equation: Equation) -> list[tuple[float, Matrix | None, Matrix | None]]:
    """(sign, L, Rᴴ) of the left-hand side Σ sign · L X R."""
    left, right = equation.left, equation.right
    if equation.statement.discrete:
        return [(1, left.A, right.A), (-1, left.E, right.E)]
    return [(1, left.A, right.E), (1, left.E, right.A)]


def _balanced(solution: Solution, equation: Equation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, ±C1 and C2 with a power of two moved between them, so that C1 C2ᴴ cannot overflow."""
    C1, C2 = equation.left.C, equation.right.C
    sizes = [np.frexp(abs(C).max(axis=0))[1] for C in (C1, C2)]
    present = C1.any(axis=0) & C2.any(axis=0)
    total = int((sizes[0] + sizes[1])[present].max()) if present.any() else 0

    def shifted(M: np.ndarray, exponent: Any) -> np.ndarray:
        return M * np.exp2(exponent // 2) * np.exp2(exponent - exponent // 2)

    C1 = shifted(C1 * present, (sizes[1] - total) * present) * (
        -1 if equation.statement.negate else 1
    )
    return shifted(solution.X, -total), C1, shifted(C2, -sizes[1])


def _r_factor(blocks: list[tuple[Matrix | None, np.ndarray]]) -> np.ndarray:
    """R of [M1 V1, M2 V2, ...], a slab of rows at a time."""
    blocks = [(M, V) if sp.issparse(M) else (None, _times(M, V)) for M, V in blocks]
    R = np.zeros((0, sum(V.shape[1] for _, V in blocks)))
    for first in range(0, len(blocks[0][1]), _SLAB_ROWS):
        rows = slice(first, first + _SLAB_ROWS)
        slab = np.hstack([V[rows] if M is None else M[rows] @ V for M, V in blocks])
        stack = np.vstack([R, slab])
        geqrt = scipy.linalg.get_lapack_funcs("geqrt", (stack,))
        R = np.triu(geqrt(min(32, *stack.shape), stack)[0][: stack.shape[1]])
    return R


def _from_factors(solution: Solution, equation: Equation) -> float:
    """The residual is [L1 V, L2 V, C1] · diag(X, ±X, −I) · [R1ᴴ W, R2ᴴ W, C2]ᴴ."""
    X, C1, C2 = _balanced(solution, equation)
    terms, s = _terms(equation), C1.shape[1]
    left = _r_factor([*((L, solution.V) for _, L, _ in terms), (None, C1)])
    right = _r_factor([*((R, solution.W) for *_, R in terms), (None, C2)]).conj().T
    middle = scipy.linalg.block_diag(*(sign * X for sign, *_ in terms), -np.eye(s))
    return _relative(_norm(left @ middle @ right), _norm(left[:, -s:] @ right[-s:]), C1, C2, X)


def _relative(residual: float, rhs: float, C1: np.ndarray, C2: np.ndarray, X: np.ndarray) -> float:
    """X = 0 solves an equation whose right-hand side is zero but for its own rounding."""
    rounding = 8 * np.finfo(float).eps * (np.linalg.norm(C1, axis=0) @ np.linalg.norm(C2, axis=0))
    if rhs <= rounding and not X.any():
        return 0.0
    return residual / rhs if rhs else residual


def _left_hand_side(equation: Equation, X: np.ndarray, entries: Callable = lambda M: M) -> Any:
    return sum(
        entries(sign) * _times(entries(R), _times(entries(L), X).conj().T).conj().T
        for sign, L, R in _terms(equation)
    )


def _dense(solution: Solution, equation: Equation) -> tuple[float, float, float | None]:
    """The residual of the equation as written, its rounding, and the distance to a reference."""
    core, C1, C2 = _balanced(solution, equation)
    X, C = solution.V @ core @ solution.W.conj().T, C1 @ C2.conj().T
    residual = _relative(_norm(_left_hand_side(equation, X) - C), _norm(C), C1, C2, core)
    if equation.matrix_free:
        return residual, 0.0, None
    sizes = _left_hand_side(equation, abs(X), lambda M: M if M is None else abs(M))
    rounding = _DENSE_ROUNDING * np.finfo(float).eps * _norm(sizes) / (_norm(C) or 1.0)
    reference = _bartels_stewart(equation, C) if max(X.shape) <= _REFERENCE_SIZE else None
    if reference is None or not np.isfinite(reference).all():
        return residual, rounding, None
    return residual, rounding, _norm(X - reference) / (_norm(reference) or 1.0)


def _bartels_stewart(equation: Equation, C: np.ndarray) -> np.ndarray | None:
    """By SciPy, after reduction to the plain form. In complex numbers, as SciPy needs for a mix."""

    def dense(side: Side) -> list[np.ndarray]:
        return [
            np.eye(len(side.C)) + 0j if M is None else M.toarray() + 0j for M in (side.A, side.E)
        ]

    (A, E), (B, F) = dense(equation.left), (M.conj().T for M in dense(equation.right))
    if equation.statement.discrete:
        A, E, B, F, C = A - E, A + E, B - F, B + F, 2 * C
    try:
        with warnings.catch_warnings(action="ignore"):
            Y = scipy.linalg.solve_sylvester(np.linalg.solve(E.T, A.T).T, np.linalg.solve(F, B), C)
        return np.linalg.solve(E, np.linalg.solve(F.T, Y.T).T)
    except (np.linalg.LinAlgError, ValueError):
        return None


def _orthogonality(V: np.ndarray) -> float:
    slabs = (V[first : first + _SLAB_ROWS] for first in range(0, len(V), _SLAB_ROWS))
    gram = sum((slab.conj().T @ slab for slab in slabs), -np.eye(V.shape[1]))
    return float(abs(gram).max(initial=0))


def _given_equation(
    solution: Solution, given: Sources, note: Callable[[str], None], budget: Budget
) -> Equation:
    """The given operands under the flags, and if need be the mass matrices, of the solve."""
    about, stored = solution.statement, solution.equation
    transpose = about.transpose and len(given.operands) == 2
    flags = replace(given, negate=about.negate, discrete=about.discrete, transpose=transpose)
    equation = equation_of(flags, note, budget)
    found = equation.statement
    if (found.n, found.m) != (about.n, about.m):
        names = " and ".join(dict.fromkeys(equation.names))
        raise InputError(
            f"The result is {about.n} × {about.m}, but {names} "
            f"make an equation of {found.n} × {found.m}."
        )
    if given.masses_named or not (about.mass or about.mass_right):
        return equation
    if stored is None:
        raise InputError("The equation has a mass matrix, which is not stored. Give it too.")
    note("The mass matrices are the stored ones; --mass gives others.")
    left, right = replace(equation.left, E=stored.left.E), replace(equation.right, E=stored.right.E)
    return Equation(replace(found, mass=about.mass, mass_right=about.mass_right), left, right)


def verify_solution(
    solution: Solution,
    given: Sources | None,
    tol: float | None,
    budget: Budget,
    note: Callable[[str], None] = lambda text: None,
) -> Verification:
    tol = solution.tol if tol is None else tol
    check_tol(tol, below=np.inf)
    equation = _given_equation(solution, given, note, budget) if given else solution.equation
    if equation is None:
        raise InputError("The solve was matrix-free, so its operands are not stored. Give them.")
    entries, distance = equation.statement.n * equation.statement.m, None
    mode = "dense" if entries <= min(_DENSE_ENTRIES, budget.spare() // 200) else "factors"
    with np.errstate(all="ignore"):
        if mode == "dense":
            residual, rounding, distance = _dense(solution, equation)
            mode = "factors" if tol < residual <= tol + rounding else mode
        if mode == "factors":
            residual = _from_factors(solution, equation)
        factors = [solution.V] if solution.W is solution.V else [solution.V, solution.W]
        orthogonality = max(map(_orthogonality, factors))

    message = ""
    if not residual <= tol:
        message = f"The residual {residual:.2e} is above the tolerance {tol:g}."
        if not residual <= 2 * solution.residual + _NOISE:
            cause = "these are not its operands" if given else "it was changed after it was written"
            message += f" The result records {solution.residual:.2e}, so {cause}."
    elif not orthogonality <= _ORTHONORMAL:
        message = "The factors are not orthonormal, so they were changed after they were written."
    operands, text = "given" if given else "stored", str(equation.statement)
    return Verification(
        not message, residual, float(tol), mode, operands, text, orthogonality, distance, message
    )
