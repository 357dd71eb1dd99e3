"""One way to try the equation, and the point at which it is given up."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Plan:
    method: str
    precondition: str = "none"
    full: bool = False  # Arnoldi against the whole basis, not a window
    patience: float = float("inf")  # iterations that may pass without halving the residual
    most_columns: int = 0  # of the iterate
    conclusive: bool = False  # if it needs too many columns, so would any method
    final: bool = False  # it was left for being slow, and nothing faster worked

    def __str__(self) -> str:
        return self.method + (f" with {self.precondition}" if self.precondition != "none" else "")

    def beside(self, other: Plan) -> str:
        """Its name, with what tells it from the other plan."""
        if str(self) != str(other):
            return str(self)
        return f"{self} on {'full Arnoldi' if self.full else 'a short Arnoldi window'}"
