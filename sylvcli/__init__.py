"""Low-rank solutions of large Sylvester and Lyapunov equations."""

__version__ = "0.1.0"
