"""Whether an MPI launcher started this process, told from the environment alone."""

from __future__ import annotations

import os

# (rank, size) as MPICH and Intel MPI, Open MPI, MVAPICH and Slurm's srun name them.
_VARIABLES = (
    ("PMI_RANK", "PMI_SIZE"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
)
_ignored = False


def ignore() -> None:
    """From now on, act as if there were no launcher."""
    global _ignored
    _ignored = True


def _place() -> tuple[int, int]:
    for names in () if _ignored else _VARIABLES:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and size.isdecimal():
            return int(rank), int(size)
    return 0, 1


def rank() -> int:
    return _place()[0]


def size() -> int:
    return _place()[1]
