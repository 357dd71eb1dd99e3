"""Runs under a launcher, on this machine's own processes."""

import json
import os
import shutil
import signal
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from commands import HEAT, finished, start, write
from oracle import Case, matrix, normal, tridiagonal, with_rhs

import sylvcli
from sylvcli import gallery, kernels

MPIEXEC = shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)
pytestmark = [
    pytest.mark.usefixtures("here"),
    pytest.mark.skipif(not (MPIEXEC and find_spec("mpi4py")), reason="needs mpi4py and mpiexec"),
]


def launch(ranks, *arguments, **options):
    return start("solve", *arguments, before=[MPIEXEC, "-n", str(ranks)], **options)


def windy(N):
    return gallery.convection_diffusion(N)[0] + 0.1 * gallery.laplacian(N, 3)


def complex_case():
    rng = np.random.default_rng(0)
    A, B = (matrix(rng, k, complex=True) / 4 for k in (14, 2))
    return Case(A, B, normal(rng, 14, 2), normal(rng, 2, 2, complex=True), discrete=True)


@pytest.mark.parametrize(
    ("ranks", "case", "method"),
    [
        (2, with_rhs(gallery.laplacian(15)), "auto"),
        (3, with_rhs(gallery.laplacian(13), tridiagonal(2, -1, 3, -1)), "cg"),  # a rank has no rows
        (3, with_rhs(windy(10), windy(7)), "auto"),
        (2, with_rhs(windy(7)), "galerkin"),
        (3, complex_case(), "gpbicg"),
    ],
)
def test_ranks_give_one_result_like_one_process(ranks, case, method):
    flags = ["--method", method, "--json", *["--discrete"] * case.discrete]
    status, out, _ = finished(launch(ranks, *write(case), *flags))
    assert status == 0
    solution, alone = (
        case.check(sylvcli.load("result.h5")),
        case.solve(method=json.loads(out)["method"]),
    )
    assert solution.statement == alone.statement
    assert abs(solution.iterations - alone.iterations) <= 3
    assert sylvcli.verify(solution)


def test_the_transposed_form():
    A, C = windy(5), gallery.normal(125, 2, 0)
    write(Case(A, A, C.T, C))
    assert finished(launch(3, "A.mtx", "C1.npy", "--transpose"))[0] == 0
    Case(A.T, A, C, C).check(sylvcli.load("result.h5"))


def test_a_second_pass():
    names = write(with_rhs(gallery.laplacian(56, 3), s=2))
    status, _, err = finished(launch(2, *names, "--memory", "230M", "--tol", 1e-5))
    assert (status, "second pass" in err) == (0, True)
    assert sylvcli.verify("result.h5")


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("", 2, "C2.npy has NaN in row 36"),  # only the last rank sees it
        ("--method adi", 2, "cannot be spread"),
        ("--mass A.mtx --mass-right I", 2, "cannot be spread"),
        ("--tol wrong", 2, "--tol"),
        ("-o A.mtx", 2, "one of the inputs"),
    ],
)
def test_one_message_ends_all_ranks(flags, status, message):
    case = with_rhs(gallery.laplacian(6), gallery.laplacian(6))
    case.solve().save("result.h5")
    old, case.C2[-1, 0] = Path("result.h5").read_bytes(), np.nan
    code, out, err = finished(launch(3, *write(case), *flags.split()))
    assert (code, out, err.count("Error"), message in err) == (status, "", 1, True)
    assert Path("result.h5").read_bytes() == old


def on_rank_one(here, code):
    """An environment in which the second rank runs this code first."""
    (here / "sitecustomize.py").write_text(
        f"import os\nif os.environ.get('PMI_RANK') == '1':\n    {code}\n"
    )
    return os.environ | {"PYTHONPATH": str(here)}


def test_a_signal_to_one_rank_stops_all_and_saves(here):
    names = write(with_rhs(tridiagonal(20_000, -1, 2, -1)))
    env = on_rank_one(here, "open('pid', 'w').write(str(os.getpid()))")
    process = launch(2, *names, "--method", "cr", env=env)
    assert "iteration 1," in process.stderr.readline()
    os.kill(int(Path("pid").read_text()), signal.SIGTERM)
    status, _, err = finished(process)
    assert (status, err.count("interrupted")) == (143, 1)
    assert sylvcli.load("result.partial.h5").residual < 1


def test_an_error_on_one_rank_ends_all(here):
    env = on_rank_one(here, "import sylvcli.basis.tall as t; t.r_factor = lambda *_: 1 / 0")
    status, _, err = finished(launch(2, *HEAT, env=env))
    assert (status != 0, err.count("Error: Process 1 failed")) == (True, 1)
    assert not list(here.glob("*.h5"))


@pytest.mark.skipif(not kernels.native, reason="all ranks run NumPy")
def test_ranks_that_would_round_differently_are_refused(here):
    env = on_rank_one(here, "os.environ['SYLV_KERNELS'] = 'numpy'")
    status, _, err = finished(launch(2, *HEAT, env=env))
    assert (status, err.count("round differently")) == (2, 1)


def test_without_the_extra_there_is_one_message_and_no_mpi_solves_alone(here):
    (here / "mpi4py.py").write_text("raise ImportError")
    env = os.environ | {"PYTHONPATH": str(here)}
    status, _, err = finished(launch(2, *HEAT, env=env))
    assert (status, err.count("sylvcli[mpi]")) == (2, 1)
    status, out, _ = finished(launch(2, *HEAT, "--no-mpi", "--json", env=env))
    assert (status, out.count('"converged"')) == (0, 2)
