"""Winning back what diagonalising a core has lost to rounding.

Its errors, of eps ‖X‖, fall into all directions of V alike. On a graded matrix the stiff ones then
dominate the residual, by a factor of 10⁴ or more. They lie within V, so a Galerkin correction of
the core removes them, at the price of a core that is neither diagonal nor truncated.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from sylvcli.core.direct import DirectSolver
from sylvcli.core.truncation import Residuals, norm
from sylvcli.errors import Shortfall


def polished(found: Residuals, values: np.ndarray, hermitian: bool) -> tuple[np.ndarray, float]:
    """The corrected core and its residual; the core as it was, if that is no worse."""
    sides = [found.left] if hermitian else [found.left, found.right]
    tests = [np.linalg.pinv(EV) for _, EV in sides]
    with suppress(Shortfall):
        projected = [(T @ AV, False) for T, (AV, _) in zip(tests, sides, strict=True)]
        step = DirectSolver(projected, found.form).solve(
            tests[0] @ found.matrix @ tests[-1].conj().T
        )
        X = np.diag(values) - ((step + step.conj().T) / 2 if hermitian else step)
        if (residual := norm(found.of(X)) / found.scale) < found.whole:
            return X, residual
    return np.diag(values), found.whole
