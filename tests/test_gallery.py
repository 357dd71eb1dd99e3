"""The model problems, against closed forms."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sylvcli import gallery
from sylvcli.errors import InputError


@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize("N", [1, 2, 5])
def test_laplacian_has_the_known_spectrum(N, dims):
    line = (2 * (N + 1) * np.sin(np.arange(1, N + 1) * np.pi / (2 * N + 2))) ** 2
    expected = np.sort(functools.reduce(np.add.outer, [line] * dims).ravel())
    A = gallery.laplacian(N, dims).toarray()
    assert_array_equal(A, A.T)
    assert_allclose(np.linalg.eigvalsh(A), expected, rtol=1e-12)


@pytest.mark.parametrize("N", [1, 2, 6])
def test_convection_diffusion_is_exact_on_a_product_of_parabolas(N):
    x, y, z = (np.indices((N, N, N)).reshape(3, -1) + 1) / (N + 1)
    f, g, h = x * (1 - x), y * (1 - y), z * (1 - z)
    gradient = np.array([(1 - 2 * x) * g * h, f * (1 - 2 * y) * h, f * g * (1 - 2 * z)])
    diffusion = 0.02 * (g * h + f * h + f * g)
    winds = (
        [x * np.sin(x), y * np.cos(y), np.exp(z**2 - 1)],
        [y * z * (1 - x**2), np.zeros_like(y), np.exp(z)],
    )
    for matrix, wind in zip(gallery.convection_diffusion(N), winds, strict=True):
        expected = diffusion + (gradient * wind).sum(axis=0)
        assert_allclose(matrix @ (f * g * h), expected, atol=1e-14)


@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize(("name", "dims"), [("heat2d", 2), ("heat3d", 3), ("convection3d", 3)])
def test_samples_store_the_stencil_and_nothing_else(name, dims, size):
    n = size**dims
    A, B, C1, C2 = gallery.sample(name, size, rank=2)
    assert C1.shape == C2.shape == (n, 2)
    for matrix in A, B:
        assert (matrix.format, matrix.shape) == ("csr", (n, n))
        assert matrix.indices.dtype == matrix.indptr.dtype == np.int32
        assert matrix.has_canonical_format
        assert matrix.nnz == n + 2 * dims * (n - n // size)
        assert matrix.data.all()


@pytest.mark.parametrize("name", gallery.NAMES)
def test_only_the_heat_samples_are_lyapunov_equations(name):
    A, B, C1, C2 = gallery.sample(name, 3)
    assert np.array_equal(A.toarray().T, B.toarray()) == name.startswith("heat")
    assert np.array_equal(C1, C2) == name.startswith("heat")


def test_the_seed_decides_the_right_hand_side():
    C = gallery.sample("heat2d", 3, rank=2, seed=7)[2]
    assert_array_equal(C, np.random.default_rng(7).standard_normal((9, 2)))


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (("wave", 3), "heat2d, heat3d, convection3d"),
        (("heat2d", 0), "size"),
        (("convection3d", 2.5), "size"),
        (("heat3d", True), "size"),
        (("heat2d", 3, 0), "rank"),
        (("heat2d", 3, 1, -1), "seed"),
    ],
)
def test_bad_arguments_are_named(arguments, complaint):
    with pytest.raises(InputError, match=complaint):
        gallery.sample(*arguments)
