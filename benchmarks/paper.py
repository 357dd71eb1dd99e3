"""Reproduce the four examples of Satake, Fukaya, Sogabe and Zhang, "Factorized Krylov subspace
methods for solving large Sylvester equations": python -m benchmarks.paper [--quick]

Examples 1 and 2 give plots of the convergence histories, and Examples 3 and 4 tables of times.
"""

import argparse
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter
from typing import Any, TextIO

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

import sylvcli
from benchmarks import matrix_oriented, truncated
from sylvcli import gallery

Problem = tuple[csr_array, csr_array, np.ndarray, np.ndarray]

SEED = 1
RANKS, QUICK_RANKS = (1, 2, 3, 4, 5), (1, 2)
MAX_ITER = 1000  # for the comparison methods: about three times what any example needs
TRUNCATION_TOLS = (1e-8, 1e-10, 1e-12)


@dataclass(frozen=True)
class Example:
    sample: str
    size: int
    tol: float

    @property
    def lyapunov(self) -> bool:
        return self.sample == "heat2d"

    @property
    def method(self) -> str:
        return "CG" if self.lyapunov else "BiCGSTAB"

    def problem(self, s: int) -> Problem:
        return gallery.sample(self.sample, self.size, s, SEED)


EXAMPLES = {
    1: Example("heat2d", 100, tol=1e-8),
    2: Example("convection3d", 20, tol=1e-8),
    3: Example("heat2d", 100, tol=1e-6),
    4: Example("convection3d", 25, tol=1e-6),
}
QUICK_EXAMPLES = {
    1: Example("heat2d", 20, tol=1e-8),
    2: Example("convection3d", 6, tol=1e-4),
    3: Example("heat2d", 12, tol=1e-6),
    4: Example("convection3d", 5, tol=1e-2),  # coarse grids make this problem no easier
}

# The paper's own figures, from MATLAB R2024a on a Core i7-12700. (example, s, truncation
# tolerance, or None for the factorized method): iterations, and the seconds in all, in basic
# operations, and in the Lanczos or Arnoldi process or the truncations.
PUBLISHED = {
    (3, 1, None): (270, 0.17, 0.14, 0.03),
    (3, 1, 1e-8): (270, 25.89, 7.52, 18.37),
    (3, 1, 1e-10): (270, 27.19, 7.67, 19.51),
    (3, 1, 1e-12): (270, 27.98, 7.87, 20.10),
    (3, 2, None): (270, 1.17, 1.09, 0.08),
    (3, 2, 1e-8): (270, 93.32, 20.02, 73.28),
    (3, 3, None): (268, 2.78, 2.64, 0.14),
    (3, 3, 1e-8): (268, 182.31, 33.50, 148.79),
    (3, 4, None): (268, 5.06, 4.88, 0.18),
    (3, 4, 1e-8): (268, 310.84, 51.48, 259.35),
    (3, 5, None): (271, 8.20, 7.97, 0.23),
    (3, 5, 1e-8): (271, 485.18, 73.77, 411.39),
    (4, 1, None): (121, 2.07, 0.22, 1.84),
    (4, 1, 1e-8): (132, 11.80, 3.38, 8.41),
    (4, 1, 1e-10): (126, 12.48, 3.57, 8.90),
    (4, 1, 1e-12): (127, 14.76, 4.01, 10.74),
    (4, 2, None): (112, 4.31, 0.67, 3.64),
    (4, 2, 1e-8): (124, 21.21, 5.54, 15.66),
    (4, 3, None): (118, 9.03, 1.91, 7.12),
    (4, 3, 1e-8): (126, 36.21, 8.74, 27.45),
    (4, 4, None): (116, 11.87, 3.28, 8.58),
    (4, 4, 1e-8): (117, 44.76, 10.20, 34.55),
    (4, 5, None): (112, 15.26, 5.18, 10.08),
    (4, 5, 1e-8): (125, 72.29, 14.81, 57.46),
}

PARTS = ("basic", "basis", "truncation", "other")
COLUMNS = (
    *("s", "Method", "Outcome", "Residual", "Rank"),
    *("Iterations", "Total", "Basic", "Basis", "Truncation", "Other"),
    *("Paper: iterations", "total", "basic", "basis or truncation"),
)
LEGEND = """\
Times are in seconds. Basis is the block Lanczos or Arnoldi process. Other is what the paper does
not do: checking the input, compressing the result and computing its true residual. Residual is
the true one. The paper's figures are from MATLAB on a Core i7-12700, with other random numbers.
"""


@dataclass
class Run:
    """What one method did on one problem."""

    method: str
    outcome: str
    iterations: int
    history: list[float]
    seconds: float
    residual: float = math.nan
    rank: int = 0
    parts: dict[str, float] = field(default_factory=dict)


def follow(
    method: str, steps: Iterator[tuple[Any, float]], tol: float, time_limit: float
) -> tuple[Run, Any]:
    """Take the steps of a comparison method until it ends. Returns the run and its last iterate."""
    start, history, X, outcome = perf_counter(), [], None, None
    try:
        while outcome is None:
            X, residual = next(steps)
            history.append(residual)
            outcome = _outcome(history, tol, perf_counter() - start > time_limit)
    except (ArithmeticError, ValueError):  # SciPy's decompositions refuse a NaN with the latter
        outcome = "breakdown"
    return Run(method, outcome, len(history), history, perf_counter() - start), X


def _outcome(history: list[float], tol: float, out_of_time: bool) -> str | None:
    if history[-1] <= tol:
        return "converged"
    if not math.isfinite(history[-1]):
        return "breakdown"
    if len(history) >= MAX_ITER:
        return "iteration limit"
    return "time limit" if out_of_time else None


def run_factorized(example: Example, problem: Problem, orthogonalize: str) -> Run:
    name, outcome = f"factorized {example.method}", "converged"
    try:
        if example.lyapunov:
            A, _, C, _ = problem
            solution = sylvcli.solve_lyapunov(A, C, tol=example.tol, method="cg")
        else:
            name += ", full Arnoldi" if orthogonalize == "full" else ", default"
            solution = sylvcli.solve(
                *problem, tol=example.tol, method="bicgstab", orthogonalize=orthogonalize
            )
    except sylvcli.NotConverged as failure:
        solution, outcome = failure.solution, f"not converged ({failure.reason})"
    run = Run(name, outcome, solution.iterations, [*map(float, solution.history)], solution.seconds)
    basic, basis = (solution.timings.get(part, 0.0) for part in ("core", "basis"))
    run.parts = {"basic": basic, "basis": basis, "other": run.seconds - basic - basis}
    run.residual, run.rank = solution.residual, solution.rank
    return run


def run_matrix_oriented(example: Example, problem: Problem, time_limit: float) -> Run:
    A, _, C, _ = problem
    if example.lyapunov:
        steps = matrix_oriented.lyapunov_cg(A, C)
    else:
        steps = matrix_oriented.bicgstab(*problem)
    return follow(f"matrix-oriented {example.method}", steps, example.tol, time_limit)[0]


def run_truncated(example: Example, problem: Problem, cut: float, time_limit: float) -> Run:
    (A, _, C, _), truncate = problem, truncated.Truncation(cut)
    if example.lyapunov:
        steps = truncated.cg(A, C, truncate)
    else:
        steps = truncated.bicgstab(*problem, truncate)
    run, X = follow(f"truncated {example.method}, {cut:.0e}", steps, example.tol, time_limit)
    run.parts = {"basic": run.seconds - truncate.seconds, "truncation": truncate.seconds}
    if X is not None:
        run.residual, run.rank = truncated.true_residual(*problem, X), X.rank
    return run


def plot_histories(number: int, options: argparse.Namespace) -> None:
    """Example 1 or 2. The histories are saved as well, since they take long to compute."""
    example = (QUICK_EXAMPLES if options.quick else EXAMPLES)[number]
    problem = example.problem(3)
    title = f"Example {number}: n = {len(problem[2]):,}, s = 3, tolerance {example.tol:.0e}"
    print(title, flush=True)
    runs = [
        run_factorized(example, problem, "full"),
        run_matrix_oriented(example, problem, options.time_limit),
    ]
    for run in runs:
        print(f"{run.method}: {run.outcome}, {run.iterations} iterations, {run.seconds:.2f} s")
    keys = "method", "outcome", "iterations", "seconds", "history"
    records = [{key: getattr(run, key) for key in keys} for run in runs]
    (options.out / f"example{number}.json").write_text(json.dumps(records))
    _figure(title, runs).savefig(options.out / f"example{number}.png", dpi=150)


def _figure(title: str, runs: list[Run]) -> Figure:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.add_subplot(title=title, xlabel="Iteration", ylabel="Relative residual")
    for run, style in zip(runs, ("-", "--"), strict=True):
        label = f"{run.method}: {run.outcome} at iteration {run.iterations}"
        axes.semilogy(range(1, len(run.history) + 1), run.history, style, label=label)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def tabulate_times(number: int, options: argparse.Namespace) -> None:
    """Example 3 or 4. Each row is written when it is known, so an interruption loses only one."""
    example = (QUICK_EXAMPLES if options.quick else EXAMPLES)[number]
    n = len(example.problem(1)[2])
    title = f"## Example {number}: n = {n:,}, tolerance {example.tol:.0e}"
    with (options.out / f"example{number}.md").open("w", encoding="utf-8") as file:
        _emit(file, title, "", LEGEND, _row(COLUMNS), _row(["---"] * len(COLUMNS)))
        for s in options.ranks or (QUICK_RANKS if options.quick else RANKS):
            for run, cut in _timed_runs(example, s, options):
                # Figures for another size of problem would only mislead.
                published = None if options.quick else PUBLISHED[number, s, cut]
                _emit(file, _row([str(s), *_measured_cells(run), *_published_cells(published)]))


def _timed_runs(
    example: Example, s: int, options: argparse.Namespace
) -> Iterator[tuple[Run, float | None]]:
    problem = example.problem(s)
    for orthogonalize in ["auto"] if example.lyapunov else ["full", "auto"]:
        yield run_factorized(example, problem, orthogonalize), None
    for cut in TRUNCATION_TOLS if s == 1 else TRUNCATION_TOLS[:1]:
        yield run_truncated(example, problem, cut, options.time_limit), cut


def _measured_cells(run: Run) -> list[str]:
    result = [run.method, run.outcome, f"{run.residual:.1e}", str(run.rank), str(run.iterations)]
    parts = [f"{run.parts[part]:.3f}" if part in run.parts else "–" for part in PARTS]
    return [*result, f"{run.seconds:.3f}", *parts]


def _published_cells(figures: tuple[int, float, float, float] | None) -> list[str]:
    if figures is None:
        return ["–"] * 4
    return [str(figures[0]), *(f"{seconds:.2f}" for seconds in figures[1:])]


def _row(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _emit(file: TextIO, *lines: str) -> None:
    print(*lines, sep="\n", flush=True)
    print(*lines, sep="\n", file=file, flush=True)


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add(
        "--quick",
        action="store_true",
        help="use small grids, looser tolerances and s ≤ 2",
    )
    add("--examples", type=int, nargs="+", choices=EXAMPLES, default=list(EXAMPLES))
    add("--ranks", type=int, nargs="+", choices=RANKS, help="s in Examples 3 and 4")
    add(
        "--time-limit",
        type=float,
        default=math.inf,
        metavar="SECONDS",
        help="stop each run of a comparison method after this long, and report how far it came",
    )
    out = Path(__file__).parent / "out"
    add("--out", type=Path, default=out, metavar="DIR", help="default: benchmarks/out")
    return parser.parse_args(arguments)


def _warm_up() -> None:
    """Keep the costs of a fresh process out of the first rows, for all methods alike."""
    # glibc hands freed memory back to the system until it has seen a larger block freed. That
    # would make every temporary of the comparison methods fault its pages in again.
    np.empty(30 << 20, dtype=np.uint8)
    for example in QUICK_EXAMPLES[3], QUICK_EXAMPLES[4]:
        run_factorized(example, example.problem(1), "auto")


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parse(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    _warm_up()
    # On small matrices BLAS threads gain nothing, and on a busy machine they wait for each other.
    with threadpool_limits(1 if options.quick else None, user_api="blas"):
        for number in options.examples:
            (plot_histories if number <= 2 else tabulate_times)(number, options)
            print(flush=True)
    print(f"The results are in {options.out}")


if __name__ == "__main__":
    main()
