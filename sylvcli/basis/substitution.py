"""Substitutions X = S⁻¹ Y T⁻ᴴ that leave one operator a side, and the user's own residual.

On each side A S⁻¹ and E S⁻¹ are combinations of that operator and the identity:

    S = I         op = A               A = op              E = I
    S = E         op = A E⁻¹           A S⁻¹ = op          E S⁻¹ = I
    S = A + p E   op = E (A + p E)⁻¹   A S⁻¹ = I − p op    E S⁻¹ = op
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from sylvcli.basis.lu import LU, Shifted, SingularMatrix, entries_of
from sylvcli.basis.operator import Operator
from sylvcli.basis.problem import Pencil
from sylvcli.basis.scaling import row_sums
from sylvcli.basis.tall import EPS
from sylvcli.errors import Reason, Shortfall


@dataclass(frozen=True)
class Substitution:
    """`mix` gives (A, E) S⁻¹ in terms of (op, I); `lu` solves with S, unless that is I."""

    op: Operator
    lu: LU | None = None
    mix: np.ndarray = field(default_factory=lambda: np.eye(2))

    def back(self, V: np.ndarray) -> np.ndarray:
        """S⁻¹ V, in the memory of V."""
        return self.lu.overwrite(V) if self.lu else V


def substituted(form: np.ndarray, sides: list[Substitution]) -> np.ndarray:
    """The form of the equation for Y, in terms of (op, I) on either side."""
    return sides[0].mix.T @ form @ sides[-1].mix


def mass_lu(E: Operator | None, n: int) -> LU:
    """The LU of a mass matrix, refused if a probe shows that rounding alone made its pivots."""
    matrix = entries_of(E, n)
    try:
        lu = LU(matrix)
    except SingularMatrix:
        raise Shortfall(Reason.SINGULAR_MASS) from None
    probe = np.random.default_rng(0).standard_normal((n, 1))
    if not abs(lu(row_sums(matrix)[:, None] * probe)).max() * EPS < 1 / 16:
        raise Shortfall(Reason.SINGULAR_MASS)
    return lu


def plain(side: Pencil) -> Substitution:
    if not side.E:
        return Substitution(side.A)
    lu = mass_lu(side.E, side.n)
    return Substitution(Operator(side.n, lambda V: side.A @ lu(V), False, lu.entries), lu)


def shift_invert(side: Shifted, shift: float) -> Substitution:
    """A shift that is an eigenvalue is moved a little; if that fails too, every shift would."""
    for p in (shift, 1.01 * shift + 1e-8):
        try:
            lu = side.lu(p)
        except SingularMatrix:
            continue
        op = Operator(side.n, lambda V: side.mass(lu(V)), side.hermitian, lu.entries)  # noqa: B023
        return Substitution(op, lu, np.array([[-p, 1], [1, 0]]))
    raise Shortfall(Reason.SINGULAR, "A and the mass matrix share a null vector")
