"""BiCGSTAB on the cores of X = V·X·Wᴴ (Satake et al., Algorithm 4.2)."""

from __future__ import annotations

from collections.abc import Iterator

from sylvcli.core.space import Core, CoreSpace
from sylvcli.methods.recurrence import pivot

# A small ω costs ρ its digits, so Sleijpen and van der Vorst keep the cosine behind it above 0.7.
# That starts here only once ρ has shrunk to this share of ‖shadow‖ ‖R‖, or the cosine is tiny:
# until then the iteration is the paper's.
_COSINE, _SHRUNK, _TINY_COSINE = 0.7, 1e-4, 1e-2


def _omega(ST: complex, S: Core, T: Core, guarded: bool) -> complex:
    """The ω that minimises ‖S − ω T‖, kept away from zero. ST is ⟨S, T⟩."""
    cosine = ST.conjugate() / pivot(S.norm * T.norm, 0)
    if abs(cosine) < (_COSINE if guarded else _TINY_COSINE):
        cosine = _COSINE * (cosine / abs(cosine) if cosine else 1)
    return cosine * S.norm / T.norm


def bicgstab(space: CoreSpace, X: Core, R: Core, shadow: Core) -> Iterator[None]:
    """R holds the paper's S between the two halves of a step."""
    P, Q, T = R.copy(), space.zero(), space.zero()
    rho = pivot(shadow.dot(R), shadow.norm * R.norm)
    while True:
        guarded = abs(rho) < _SHRUNK * shadow.norm * R.norm
        space.apply(P, out=Q)  # Q = A P + P B
        alpha = rho / pivot(shadow.dot(Q), shadow.norm * Q.norm)
        X.add(alpha, P)
        R.add(-alpha, Q)
        if R.norm <= space.goal:
            yield
        omega = _omega(space.apply(R, out=T), R, T, guarded)  # T = A S + S B
        X.add(omega, R)
        R.add(-omega, T)
        yield
        rho, previous = pivot(shadow.dot(R), shadow.norm * R.norm), rho
        beta = alpha / omega * rho / previous
        P.set((1, R), (beta, P), (-beta * omega, Q))
