"""The whole story: check, choose, iterate, compress, certify."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter

import numpy as np

from sylvcli import threads
from sylvcli.basis.problem import Problem
from sylvcli.equation import Equation
from sylvcli.errors import NotConverged
from sylvcli.memory import Budget
from sylvcli.methods.attempts import Attempts
from sylvcli.methods.facts import check_method
from sylvcli.methods.run import Run
from sylvcli.options import Options
from sylvcli.solution import Progress, Solution

# A Lyapunov solution whose positive part is below this share of it counts as negative definite.
_POSITIVE_PART = 1e-3


def _notes_on(problem: Problem, values: np.ndarray) -> list[str]:
    if problem.cancels:
        return ["The terms of the right-hand side cancel, to rounding, so the solution is zero."]
    if problem.lyapunov and len(values) and values.max() < _POSITIVE_PART * -values.min():
        change = "Leave out" if problem.statement.negate else "Add"
        return [f"The solution is negative definite. {change} --negate if you expected a Gramian."]
    return []


def solve_equation(
    equation: Equation,
    options: Options,
    budget: Budget,
    callback: Callable[[Progress], object] | None = None,
    note: Callable[[str], None] | None = None,
    notes: tuple[str, ...] = (),
) -> Solution:
    """Returns a converged solution or raises NotConverged. `note` hears remarks as they arise."""
    started, said = perf_counter(), list(notes)

    def remark(text: str) -> None:
        said.append(text)
        if note:
            note(text)

    check_method(equation, options)
    # Overflow in a diverging method shows in its residual, and is reported from there.
    with threads.using(options.threads), np.errstate(all="ignore"):
        problem = Problem(equation, options.tol)
        run = Run(problem, options, budget, callback, remark, options.max_iter or np.inf)
        run.add_time("prepare", perf_counter() - started)
        attempts = Attempts(equation, run)
        result, source, history = attempts.until_solved()
    for text in _notes_on(problem, result.values) if result.converged else ():
        remark(text)

    seconds = perf_counter() - started
    timings = {part: run.timings.get(part, 0.0) for part in ("prepare", "basis", "core", "finish")}
    timings["core"] = max(seconds - sum(timings.values()), 0.0)
    ending = attempts.ending
    solution = Solution(
        statement=equation.statement,
        equation=equation,
        V=result.V,
        X=np.diag(result.values),
        W=result.W,
        rank=len(result.values),
        converged=result.converged,
        residual=float(result.residual),
        tol=float(options.tol),
        method=source.method,
        precondition=source.precondition,
        iterations=len(history),
        history=np.array(history, float),
        reason=ending and ending.reason,
        message=ending.reason.explain(ending.detail) if ending else "",
        attempts=tuple(attempts.record),
        notes=tuple(said),
        seconds=seconds,
        timings=timings,
    )
    if not solution.converged:
        raise NotConverged(solution)
    return solution
