"""Bartels–Stewart on the whole equation, for problems that fit. An iteration is a refinement."""

from __future__ import annotations

from functools import partial

import numpy as np

from sylvcli.basis import substitution
from sylvcli.basis.problem import Problem
from sylvcli.core.direct import DirectSolver
from sylvcli.core.truncation import decompose, leading_part, norm
from sylvcli.errors import Shortfall
from sylvcli.finish import Factors
from sylvcli.methods.plan import Plan
from sylvcli.methods.run import Run, Step, Steps

# Matrices held at once: of each side's size for its Schur form, and of X's size for the finish.
_SIDE_COPIES, _X_COPIES = 5, 16
_FIRST_RANK = 64


def bytes_needed(problem: Problem) -> int:
    entries = _SIDE_COPIES * sum(side.n**2 for side in problem.sides)
    return problem.itemsize * (entries + _X_COPIES * problem.left.n * problem.right.n)


def _substitutions(run: Run) -> tuple[list[substitution.Substitution], np.ndarray]:
    try:
        sides = [substitution.plain(side) for side in run.problem.sides]
        return sides, substitution.substituted(run.problem.form, sides)
    except Shortfall:  # a singular mass matrix need not make the equation singular
        sides = [substitution.shift_invert(side, 0.7) for side in run.shifted]  # any shift serves
        return sides, substitution.substituted(np.array([[0.0, 1], [1, 0]]), sides)


def _left_hand_side(problem: Problem, X: np.ndarray) -> np.ndarray:
    left, right = problem.left, problem.right
    total = np.zeros_like(X)
    for i, j in zip(*np.nonzero(problem.form), strict=True):
        L, R = (left.A, left.E)[i], (right.A, right.E)[j]
        term = L @ X if L else X
        total += problem.form[i, j] * ((R @ term.conj().T).conj().T if R else term)
    return total


def _factors(run: Run, X: np.ndarray, bound: float, _cut: bool) -> Factors:
    problem = run.problem
    if run.options.compress:
        U, values, Z = leading_part(X, problem.lyapunov, problem.residuals, bound, _FIRST_RANK)
    else:
        U, values, Z = decompose(X, problem.lyapunov)
    return Factors(U, np.diag(values), Z)


def dense(run: Run, _plan: Plan) -> Steps:
    problem = run.problem
    n, m = problem.left.n, problem.right.n
    run.reserve("the dense method", bytes_needed(problem))
    sides, form = _substitutions(run)
    ops = [side.op for side in sides]
    solver = DirectSolver(
        [(op @ np.eye(op.n, dtype=problem.dtype), op.hermitian) for op in ops], form
    )
    rhs = (problem.rhs.left * problem.rhs.values) @ problem.rhs.right.conj().T
    X, R, sizes = np.zeros((n, m), problem.dtype), rhs, [np.inf]
    while len(sizes) < 2 or sizes[-1] < sizes[-2] / 2:
        X = X + sides[-1].back(sides[0].back(solver.solve(R)).conj().T).conj().T
        R = rhs - _left_hand_side(problem, X)
        sizes.append(norm(R))
        yield Step(sizes[-1] / problem.norm, 0, min(n, m), partial(_factors, run, X))
