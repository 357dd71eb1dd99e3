"""Why a solve really fell short, told from its best iterate and not from the last symptom."""

from __future__ import annotations

from sylvcli.basis.substitution import mass_lu
from sylvcli.errors import Reason, Shortfall
from sylvcli.finish import Certified
from sylvcli.methods.run import Run

# A residual within this multiple of its own rounding error is the floor.
_FLOOR = 100
# Rounding errors of this relative size cost half the digits, and of the second size nearly all.
_NEARLY_SINGULAR, _SINGULAR = 1e-8, 1e-2
# An iterate that keeps this many columns and this share of those it has does not compress.
_HIGH_RANK, _KEPT = 200, 0.7
_SYMPTOMS = Reason.STAGNATION, Reason.DIVERGENCE, Reason.BREAKDOWN, Reason.ROUNDING


def diagnose(run: Run, shortfall: Shortfall, best: Certified, columns: int) -> Shortfall:
    reason, rank = shortfall.reason, len(best.values)
    if reason in _SYMPTOMS and (
        reason == Reason.ROUNDING or best.residual <= _FLOOR * best.rounding
    ):
        attainable = f"the attainable residual is about {best.residual:.1e}"
        if best.rounding >= _SINGULAR:
            shortfall = Shortfall(Reason.SINGULAR)
        elif best.rounding >= _NEARLY_SINGULAR:
            shortfall = Shortfall(Reason.NEARLY_SINGULAR, f"with rounding, {attainable}")
        else:
            shortfall = Shortfall(Reason.ROUNDING, attainable)
    elif reason in (Reason.STAGNATION, Reason.MEMORY) and rank >= max(_HIGH_RANK, _KEPT * columns):
        if best.residual < 1:
            detail = f"rank {rank} still leaves a residual of {best.residual:.1e}"
            shortfall = Shortfall(Reason.NOT_LOW_RANK, f"{detail}, and {shortfall.detail}")
    if shortfall.reason in (*_SYMPTOMS[:3], Reason.SINGULAR, Reason.NEARLY_SINGULAR):
        return _singular_mass(run) or shortfall
    return shortfall


def _singular_mass(run: Run) -> Shortfall | None:
    try:
        for side in run.problem.sides:
            if side.E and run.mass_lu_bytes < run.spare():
                mass_lu(side.E, side.n)
    except Shortfall as shortfall:
        return shortfall
    return None
