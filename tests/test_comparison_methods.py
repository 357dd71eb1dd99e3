"""The methods that the benchmarks compare with, against SciPy on the Kronecker system."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse import linalg as sparse_linalg
from threadpoolctl import threadpool_limits

from benchmarks import matrix_oriented, printed, truncated
from benchmarks.truncated import Factor, LowRank, Truncation
from sylvcli import gallery

TOL = 1e-9
EARLY = 6  # iterations before rounding errors set two implementations of BiCGSTAB apart


def tridiagonal(n, skew, seed):
    diagonal = np.random.default_rng(seed).uniform(3, 6, n)
    return sp.diags_array([-1 - skew, diagonal, -1 + skew], offsets=[-1, 0, 1], shape=(n, n))


def equation(skew):
    A, B = tridiagonal(50, skew, 1).tocsr(), tridiagonal(41, -skew / 2, 2).tocsr()
    return A, B, gallery.normal(50, 2, 3), gallery.normal(41, 2, 4)


SYMMETRIC, GENERAL = equation(0.0), equation(0.6)
A, _, C, _ = SYMMETRIC
LYAPUNOV = A, A, C, C


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """Several pieces with a ragged last one, and no BLAS threads to wait for on a busy machine."""
    monkeypatch.setattr(matrix_oriented, "TILE_SIDE", 16)
    monkeypatch.setattr(matrix_oriented, "SLAB_ENTRIES", 600)
    with threadpool_limits(1):
        yield


def kronecker(A, B, C1, C2):
    F = sp.kron(A, sp.eye_array(len(C2))) + sp.kron(sp.eye_array(len(C1)), B.T)
    return F.tocsc(), (C1 @ C2.T).ravel()


def residual(problem, X):
    F, c = kronecker(*problem)
    return np.linalg.norm(c - F @ X.ravel()) / np.linalg.norm(c)


def scipy_iterates(solver, problem, **options):
    iterates = []
    solver(*kronecker(*problem), callback=lambda x: iterates.append(x.copy()), **options)
    return iterates


def dense(X):
    if isinstance(X, LowRank):
        return sum((U.array * d) @ V.array.T for (U, V), d in X.terms.items())
    return X


def subsets(letters):
    return ["".join(c) for k in range(len(letters) + 1) for c in itertools.combinations(letters, k)]


def assert_follows_scipy(steps, solver, problem):
    for expected in scipy_iterates(solver, problem, rtol=0, maxiter=EARLY):
        X, reported = next(steps)
        assert_allclose(dense(X).ravel(), expected, atol=1e-9)
        assert reported == pytest.approx(residual(problem, expected), rel=1e-5)
    X = next(X for X, reported in itertools.islice(steps, 60) if reported <= TOL)
    assert residual(problem, dense(X)) <= 1.1 * TOL


def test_matrix_oriented_cg():
    assert_follows_scipy(matrix_oriented.cg(*SYMMETRIC), sparse_linalg.cg, SYMMETRIC)


def test_matrix_oriented_cg_on_half_of_a_lyapunov_equation():
    steps = ((np.triu(X) + np.triu(X, 1).T, r) for X, r in matrix_oriented.lyapunov_cg(A, C))
    assert_follows_scipy(steps, sparse_linalg.cg, LYAPUNOV)


def test_matrix_oriented_bicgstab():
    assert_follows_scipy(matrix_oriented.bicgstab(*GENERAL), sparse_linalg.bicgstab, GENERAL)


@pytest.mark.parametrize("optional", subsets("QR"))
def test_truncated_cg(optional):
    steps = truncated.cg(A, C, Truncation(1e-13), optional)
    assert_follows_scipy(steps, sparse_linalg.cg, LYAPUNOV)


@pytest.mark.parametrize(
    ("variant", "optional"), [*((1, o) for o in subsets("QST")), (2, ""), (2, "QS"), (2, "QSTR")]
)
def test_truncated_bicgstab(variant, optional):
    steps = truncated.bicgstab(*GENERAL, Truncation(1e-13), optional, variant)
    assert_follows_scipy(steps, sparse_linalg.bicgstab, GENERAL)


@pytest.mark.parametrize(("variant", "honest"), [(1, False), (2, True)])
def test_only_variant_2_sees_the_error_of_a_coarse_truncation(variant, honest):
    steps = truncated.bicgstab(*GENERAL, Truncation(1e-3), variant=variant)
    X, reported = next(itertools.islice(steps, 15, None))
    true = residual(GENERAL, dense(X))
    assert truncated.true_residual(*GENERAL, X) == pytest.approx(true)
    assert (reported == pytest.approx(true)) == honest


@pytest.mark.parametrize("letter", "QSTR")
def test_each_optional_truncation_changes_the_iteration(letter):
    def histories(optional):
        runs = [truncated.bicgstab(*GENERAL, Truncation(0.05), optional, variant=2)]
        if letter in "QR":
            runs.append(truncated.cg(A, C, Truncation(0.05), optional))
        return [[r for _, r in itertools.islice(steps, 4)] for steps in runs]

    for with_it, without in zip(histories(letter), histories(""), strict=True):
        assert with_it != pytest.approx(without, rel=1e-8)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("tol", [1e-2, 1e-8, 1e-12])
def test_truncation_keeps_the_least_rank_within_its_tolerance(tol, symmetric):
    def graded(seed):
        U = Factor(gallery.normal(120, 25, seed))
        V = U if symmetric else Factor(gallery.normal(40, 25, seed + 1))
        return LowRank({(U, V): (-0.25) ** np.arange(25)}, symmetric)

    M = Truncation(0.0)(graded(1)) - 0.5 * graded(3)
    sigma = np.linalg.svd(dense(M), compute_uv=False)
    allowed = tol * np.linalg.norm(sigma)
    cut = Truncation(tol)(M)
    assert cut.rank == next(r for r in range(51) if np.linalg.norm(sigma[r:]) <= allowed)
    assert np.linalg.norm(dense(cut) - dense(M)) <= allowed
    assert cut.norm() == pytest.approx(np.linalg.norm(dense(cut)), rel=1e-12)


def test_printed_cg():
    V, X, W, iterations = printed.cg(A, C, TOL)
    iterates = scipy_iterates(sparse_linalg.cg, LYAPUNOV, rtol=TOL)
    assert iterations == len(iterates)
    assert_allclose((V @ X @ W.T).ravel(), iterates[-1], atol=1e-12)


def test_printed_bicgstab():
    V, X, W, iterations = printed.bicgstab(*GENERAL, 1e-5)
    assert residual(GENERAL, V @ X @ W.T) <= 1e-5
    expected = scipy_iterates(sparse_linalg.bicgstab, GENERAL, rtol=0, maxiter=iterations)[-1]
    assert_allclose((V @ X @ W.T).ravel(), expected, atol=1e-9)


def test_printed_methods_raise_when_they_fall_short():
    with pytest.raises(ArithmeticError, match="2 iterations"):
        printed.cg(A, C, TOL, max_iter=2)
    with pytest.raises(ArithmeticError, match="2 iterations"):
        printed.bicgstab(*GENERAL, TOL, max_iter=2)
