"""Tries the plans that the policy names, in turn, and keeps the best that any of them reached."""

from __future__ import annotations

from functools import cached_property, partial

from sylvcli.equation import Equation
from sylvcli.errors import Reason, Shortfall
from sylvcli.finish import Certified, bytes_needed, nothing
from sylvcli.methods import policy
from sylvcli.methods.driver import Driver
from sylvcli.methods.endings import diagnose
from sylvcli.methods.facts import facts_of
from sylvcli.methods.history import History
from sylvcli.methods.plan import Plan
from sylvcli.methods.run import Run, Step
from sylvcli.solution import Attempt

# Of the causes that several attempts give, the one reported is the first here, else the last met.
_TELLING = (
    Reason.INTERRUPTED,
    Reason.RANGE,
    Reason.SINGULAR_MASS,
    Reason.SINGULAR,
    Reason.NEARLY_SINGULAR,
    Reason.ROUNDING,
    Reason.MAX_ITER,
    Reason.NOT_LOW_RANK,
)
# The best result so far is held during later attempts only if it is below this share of the limit.
_HELD = 0.1
# The forecast is looked at half this often while the iterations double.
_LOOKS = 24


class Attempts:
    def __init__(self, equation: Equation, run: Run) -> None:
        self.run, self.equation = run, equation
        self.record: list[Attempt] = []
        self.ending: Shortfall | None = None  # why none converged
        self._tried: policy.Tried = []

    @cached_property
    def facts(self) -> policy.Facts:
        return facts_of(self.equation, self.run)

    def _watch(self, plan: Plan, history: History, step: Step) -> None:
        k = len(history)
        if self.run.options.method != "auto" or k % (1 << (k // _LOOKS).bit_length()):
            return
        growth = history.growth()
        about = self.facts, self.run.options, self._tried, plan
        if policy.faster(*about, len(history), step.work, growth):
            forecast = f"{plan} would need about {growth * len(history):,.0f} iterations or more"
            raise Shortfall(Reason.SLOW, forecast)

    def _try(self, plan: Plan) -> tuple[Certified, Shortfall | None, list[float]]:
        driver = Driver(self.run, plan, partial(self._watch, plan))
        result, shortfall = driver.attempt(), driver.shortfall
        if result is None:
            assert shortfall
            # An attempt that is merely left is not worth the cost of its factors.
            left = shortfall.reason == Reason.SLOW
            result = nothing(self.run.problem) if left else driver.best()
            columns = driver.step.rank if driver.step else 0
            shortfall = None if result.converged else diagnose(self.run, shortfall, result, columns)
        history, reason = driver.history.residuals, shortfall and shortfall.reason
        residual = history[-1] if reason == Reason.SLOW else float(result.residual)
        message = shortfall.reason.describe(shortfall.detail) if shortfall else ""
        self.record.append(
            Attempt(plan.method, plan.precondition, len(history), residual, reason, message)
        )
        return result, shortfall, history

    def until_solved(self) -> tuple[Certified, Plan, list[float]]:
        """The converged result or else the best one, its plan, and that plan's history."""
        run, shortfalls = self.run, []
        plan: Plan | None = policy.first(self.facts, run.options)
        assert plan
        best: tuple[Certified, Plan, list[float]] = nothing(run.problem), plan, []
        if run.problem.zero:
            self.record.append(Attempt(plan.method, plan.precondition, 0, 0.0, None, ""))
            return best
        while plan:
            result, shortfall, history = self._try(plan)
            if not shortfall:
                return result, plan, history
            if result.residual <= best[0].residual or not best[0].values.size:
                best = result, plan, history
            shortfalls.append(shortfall)
            self._tried.append((plan, shortfall.reason))
            hopeless = shortfall.reason == Reason.ROUNDING and result.rounding > 4 * run.options.tol
            following = None if hopeless else policy.after(self.facts, run.options, self._tried)
            if following:
                run.note(f"{self.record[-1].message}. Moving on to {following.beside(plan)}.")
                if bytes_needed(run.problem, len(best[0].values)) > _HELD * run.budget.limit:
                    best = nothing(run.problem), plan, []
            plan, result = following, best[0]
        telling = [one for reason in _TELLING for one in shortfalls[::-1] if one.reason == reason]
        self.ending = [*telling, shortfalls[-1]][0]
        return best
