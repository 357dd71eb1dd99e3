"""Runs one method. Stopping, limits, progress and the best iterate belong here, not to methods."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from time import perf_counter

import numpy as np

from sylvcli.basis.tall import EPS
from sylvcli.errors import Reason, Shortfall
from sylvcli.finish import Certified, finish, nothing
from sylvcli.methods.adi import adi
from sylvcli.methods.dense import dense
from sylvcli.methods.factorized import factorized
from sylvcli.methods.galerkin import galerkin
from sylvcli.methods.history import History
from sylvcli.methods.plan import Plan
from sylvcli.methods.run import AIM, Assemble, Run, Step
from sylvcli.solution import Progress

Method = Callable[[Run, Plan], Iterator[Step]]
_METHODS: dict[str, Method] = {"galerkin": galerkin, "adi": adi, "dense": dense}

# Before the true residual is known, an iterate is compressed to this multiple of the aim.
_COMPRESSION = 1.12
# An iterate is copied aside whenever it is this much better than the last copy.
_CHECKPOINT = 3.0
# The true residual has stalled if it keeps this share of itself from one look to the next,
# while the method's own has fallen this far below it.
_STALLED, _GAP = 0.8, 3.0


class Driver:
    """One attempt. `watch` sees every step, and may end the attempt by raising a Shortfall."""

    def __init__(self, run: Run, plan: Plan, watch: Callable[[History, Step], None]) -> None:
        self.run, self.plan, self.watch = run, plan, watch
        self.history = History(run.problem.tol)
        self.shortfall: Shortfall | None = None
        self.step: Step | None = None
        self._checkpoint: tuple[float, Assemble] | None = None
        self._aim, self._missed = AIM * run.problem.tol, math.inf

    def _report(self, phase: str) -> None:
        if self.run.callback:
            residual, rank = (self.step.residual, self.step.rank) if self.step else (1.0, 0)
            self.run.callback(Progress(self.plan.method, phase, len(self.history), residual, rank))

    def _finish(self, assemble: Assemble, bound: float, cut: bool) -> Certified:
        started, self.run.phase = perf_counter(), self._report
        try:
            self._report("compress")
            return finish(self.run.problem, assemble(bound, cut), self.run.options.compress)
        finally:
            self.run.phase = lambda phase: None
            self.run.add_time("finish", perf_counter() - started)

    def _certify(self, step: Step) -> Certified | None:
        """The result, if the true residual agrees. If not, aims lower, or declares the floor."""
        result = self._finish(step.assemble, _COMPRESSION * self._aim / step.doubt, False)
        if result.converged:
            return result
        stalled = result.residual > _STALLED * self._missed
        self._missed = min(self._missed, result.residual)
        if (stalled and result.residual > _GAP * step.residual) or step.residual <= EPS / 100:
            raise Shortfall(Reason.ROUNDING)
        lower = np.clip(AIM * self.run.problem.tol / result.residual, 1 / 16, 1 / 2)
        self._aim = min(self._aim, step.residual * step.doubt * lower)
        return None

    def _iterate(self, steps: Iterator[Step]) -> Certified:
        run, looked_at = self.run, math.inf
        for step in steps:
            if not math.isfinite(step.residual):
                self.step = None  # its factors are no use
                raise Shortfall(Reason.DIVERGENCE)
            self.step = step
            self.history.add(step.residual)
            run.steps_left -= 1
            gain = _CHECKPOINT if step.keep else 1.0
            if step.residual * gain < (self._checkpoint[0] if self._checkpoint else gain):
                self._checkpoint = step.residual, step.keep() if step.keep else step.assemble
            self._report("iterate")
            # No residual falls far below eps, so a tolerance that does is judged there.
            if step.residual * step.doubt <= max(self._aim, min(EPS, looked_at / 16)):
                looked_at = step.residual
                if result := self._certify(step):
                    return result
            if run.steps_left <= 0:
                raise Shortfall(Reason.MAX_ITER)
            self.history.check(self.plan, step.columns)
            self.watch(self.history, step)
        raise Shortfall(Reason.ROUNDING)  # a method ends only when it is exact

    def attempt(self) -> Certified | None:
        """The converged result; or None, with the cause in `shortfall`."""
        steps = _METHODS.get(self.plan.method, factorized)(self.run, self.plan)
        try:
            return self._iterate(steps)
        except Shortfall as shortfall:
            self.shortfall = Shortfall(shortfall.reason, shortfall.detail)  # without its frames
        except MemoryError:
            self.shortfall = Shortfall(Reason.MEMORY)
        except np.linalg.LinAlgError as error:
            self.shortfall = Shortfall(Reason.BREAKDOWN, str(error))
        finally:
            steps.close()  # type: ignore[attr-defined]
        return None

    def best(self) -> Certified:
        """The last iterate, or the checkpoint if that was better, cut to what fits in memory."""
        iterates = [self._checkpoint] if self._checkpoint else []
        iterates += [(self.step.residual, self.step.assemble)] if self.step else []
        for residual, assemble in sorted(iterates, key=lambda iterate: iterate[0]):
            try:
                bound = max(_COMPRESSION * self._aim, 1.1 * residual)
                return self._finish(assemble, bound, True)
            except (Shortfall, MemoryError, np.linalg.LinAlgError):
                continue
        return nothing(self.run.problem)
