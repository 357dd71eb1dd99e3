"""Which method to try, when to leave it, and what to try next. It sees counts, never the clock."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from sylvcli.errors import Reason
from sylvcli.methods.plan import Plan
from sylvcli.options import FACTORIZED, Options

# Up to this size full Arnoldi is cheap, and a window is not worth its risk.
_SMALL = 600
# Leave a method when another should be this many times faster, and the seconds saved matter...
_FASTER, _WORTH = 2.5, 0.03
# ...but not before this many iterations and this share of the other's cost: early rates mislead.
_SETTLED, _TRIAL = 10, 0.1
# A fallback that is modelled to take longer than this is not begun.
_LONGEST = 1800.0
# Columns at which an iterate is no longer low-rank in any useful sense: for the methods whose work
# is dense in them, and for the banded recurrences. Large blocks get at least so many steps.
_DENSE_COLUMNS, _BANDED_COLUMNS, _LEAST_STEPS = 4000, 24000, 150
# After this many times n vectors, Lanczos is only finding the same ones again.
_REPEATS = 12
_ADI_PATIENCE = 100


@dataclass(frozen=True)
class Facts:
    n: int
    m: int
    s: int
    symmetric: bool  # the operator is Hermitian
    arnoldi: bool  # some side is not, so there is a choice of orthogonalisation
    entries: bool  # the matrices are there to be factorized, on this process
    costly_mass: bool  # a factorized method would itself begin with an LU
    graded: Callable[[], bool]  # norms say little about its rounding
    # Modelled seconds of "adi" or "dense", infinite if it does not fit. The answer may be only a
    # lower bound if that is above the second argument, which spares analysing the fill.
    cost: Callable[[str, float], float]


Tried = list[tuple[Plan, Reason]]


def _plan(facts: Facts, options: Options, method: str, precondition: str = "none") -> Plan:
    size = max(facts.n, facts.m)
    most = max(_DENSE_COLUMNS, _LEAST_STEPS * facts.s)
    if method not in FACTORIZED:
        return Plan(method, patience=_ADI_PATIENCE, most_columns=most if method == "adi" else 2**62)
    full = size <= _SMALL or method == "galerkin" or precondition != "none"
    if method != "galerkin":
        most = max(min(_REPEATS * size, _BANDED_COLUMNS), most)
    # CG, CR and Galerkin gain with every step, whatever the residual shows. For the others a
    # plateau can last about as long as a signal needs to cross a 2-D mesh.
    patience = math.inf if method in ("cg", "cr", "galerkin") else max(150, 2 * math.isqrt(size))
    full = facts.arnoldi and (full or options.orthogonalize == "full")
    return Plan(method, precondition, full, patience, most)


def _direct(facts: Facts, options: Options, tried: Tried, below: float) -> list[tuple[float, str]]:
    """ADI and dense, if allowed, untried and cheaper than `below`; the cheapest first."""
    if options.method != "auto" or options.precondition == "shift-invert" or not facts.entries:
        return []
    untried = {"adi", "dense"} - {plan.method for plan, _ in tried}
    costs = ((facts.cost(method, below), method) for method in untried)
    return sorted(entry for entry in costs if entry[0] < below)


def first(facts: Facts, options: Options) -> Plan:
    precondition = options.precondition or "none"
    if options.method != "auto":
        return _plan(facts, options, options.method, precondition)
    if facts.costly_mass and (direct := _direct(facts, options, [], _LONGEST)):
        return _plan(facts, options, direct[0][1])
    return _plan(facts, options, "cg" if facts.symmetric else "bicgstab", precondition)


def faster(
    facts: Facts,
    options: Options,
    tried: Tried,
    plan: Plan,
    iterations: int,
    work: tuple[float, float],
    growth: float,
) -> str | None:
    """The method to leave this one for, given its work so far and its forecast of iterations."""
    spent = sum(work)
    remaining = work[0] * (growth - 1) + work[1] * (growth**3 - 1)
    # The second bound caps the loss to a forecast that keeps promising a near end.
    below = max(min((remaining - _WORTH) / _FASTER, spent / _TRIAL), min(spent - _WORTH, remaining))
    if plan.final or iterations < _SETTLED or spent < _WORTH or below <= 0:
        return None
    direct = _direct(facts, options, [*tried, (plan, Reason.SLOW)], min(below, _LONGEST))
    return direct[0][1] if direct else None


def _other_orthogonalization(facts: Facts, plan: Plan, reason: Reason) -> list[Plan]:
    """Full Arnoldi gives way to a window for memory, and a window to it for anything else."""
    if (
        not facts.arnoldi
        or plan.method not in FACTORIZED
        or reason in (Reason.SLOW, Reason.SINGULAR_MASS)
    ):
        return []
    return [replace(plan, full=not plan.full)] if plan.full == (reason == Reason.MEMORY) else []


def after(facts: Facts, options: Options, tried: Tried) -> Plan | None:
    """What to try when the last plan has fallen short; None to give up."""
    plan, reason = tried[-1]
    reasons = [why for _, why in tried]
    if reason in (Reason.MAX_ITER, Reason.INTERRUPTED, Reason.RANGE):
        return None
    precondition = options.precondition or "none"
    direct = [_plan(facts, options, name) for _, name in _direct(facts, options, tried, _LONGEST)]
    if reason in (Reason.SINGULAR, Reason.NEARLY_SINGULAR) or Reason.SINGULAR in reasons:
        # Only ADI's rounding follows the entries; the others judge by norms.
        candidates = [other for other in direct if other.method == "adi" and facts.graded()]
    elif Reason.ROUNDING in reasons:  # another method may round a little better, but only a little
        candidates = (
            direct[:1] if reasons.count(Reason.ROUNDING) == 1 == (reason == "rounding") else []
        )
    elif options.method != "auto":
        candidates = _other_orthogonalization(facts, plan, reason)
    else:
        candidates = [_plan(facts, options, "bicgstab", precondition)] * (
            reason == Reason.INDEFINITE
        )
        if reason == Reason.MEMORY:
            candidates += _other_orthogonalization(facts, plan, reason)
        candidates += direct
        if not {Reason.SINGULAR_MASS, Reason.NOT_LOW_RANK} & set(reasons):
            candidates += _last_resorts(facts, options, tried)
    return next((other for other in candidates if other not in [done for done, _ in tried]), None)


def _last_resorts(facts: Facts, options: Options, tried: Tried) -> list[Plan]:
    """Galerkin cannot break down, and needs no spectra apart."""
    if tried[-1][1] == Reason.MEMORY and tried[-1][0].method in FACTORIZED:
        return []  # the leanest methods did not fit
    kinds = [options.precondition or "none"]
    if not options.precondition and facts.entries and facts.cost("adi", _LONGEST) < _LONGEST:
        kinds.insert(0, "shift-invert")
    plans = [_plan(facts, options, "galerkin", kind) for kind in kinds]
    again = [replace(plan, final=True) for plan, why in tried if why == Reason.SLOW]
    return plans[:1] + again + plans[1:]
