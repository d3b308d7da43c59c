"""The kernels for grids: the compiled and the torch version of each against its formula."""

import pytest
import torch

from maed_unfold.kernels import elementwise_mimo as mimo
from maed_unfold.kernels.conjugate_gradients import conjugate_gradients
from maed_unfold.receivers.linalg import leading_direction


def randn(*shape, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=["compiled", "torch"])
@pytest.mark.parametrize(("streams", "orders", "antennas"), [(1, 1, 1), (3, 2, 5), (5, 4, 8)])
def test_products_and_inverses_match_their_formulas(dtype, streams, orders, antennas):
    response, x = randn(2, streams, orders, antennas, 13), randn(2, streams, 4, 13)
    basis, e = randn(4, orders, dtype=torch.float64), randn(2, antennas, 4, 13)
    penalty = 0.5 + x.abs()
    h = torch.einsum("tk,nskbf->ntfbs", basis + 0j, response)
    inverse = torch.linalg.inv(h.mH @ h + penalty.permute(0, 2, 3, 1).diag_embed())
    a = torch.einsum("ntfsb,nbtf->nstf", inverse @ h.mH, e)
    expected = (
        torch.einsum("ntfbs,nstf->nbtf", h, x),
        torch.einsum("tk,nstf,nbtf->nskbf", basis + 0j, x.conj(), e),
        inverse.permute(0, 1, 3, 4, 2),
        torch.einsum("ntfss->nstf", inverse @ h.mH @ h).real,
        -inverse.logdet().real,
        a,
        e - torch.einsum("ntfbs,nstf->nbtf", h, a),
    )

    response, x, e = (each.to(dtype) for each in (response, x, e))
    basis, penalty = basis.to(dtype.to_real()), penalty.to(dtype.to_real())
    found = mimo.invert(response, basis, penalty)
    found = (
        mimo.received(response, basis, x),
        mimo.correlated(x, basis, e),
        *found[:2],
        found[2].log().sum(1),
        *mimo.equalise(response, basis, found[0], e),
    )
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3, check_dtype=False)


def solve(matrix, target, steps, tolerance=0, sign=1):
    def operator(x):
        return sign * (matrix.mH @ (matrix @ x) + 0.1 * x)

    return conjugate_gradients(operator, target, torch.ones(1), steps, tolerance)


def test_conjugate_gradients_solve_each_problem_and_have_the_solutions_gradient():
    inputs = randn(3, 9, 5).requires_grad_(), randn(3, 5, 1).requires_grad_()
    matrix, target = inputs
    found = solve(matrix, target, 8)
    expected = torch.linalg.solve(matrix.mH @ matrix + 0.1 * torch.eye(5), target)
    torch.testing.assert_close(found, expected)
    gradients = [torch.autograd.grad(x.abs().sum(), inputs) for x in (found, expected)]
    torch.testing.assert_close(*gradients, rtol=0.05, atol=0.02)


def test_a_problem_that_has_converged_waits_for_the_others():
    matrix, target = randn(2, 9, 5), randn(2, 5, 1)
    step = solve(matrix, target, 5, torch.tensor([1e9, 0]))
    torch.testing.assert_close(step[0], solve(matrix, target, 1)[0])
    torch.testing.assert_close(step[1], solve(matrix, target, 5)[1])


def test_conjugate_gradients_take_no_step_along_negative_curvature():
    assert not solve(randn(2, 9, 5), randn(2, 5, 1), 3, sign=-1).any()


def test_the_leading_direction_is_the_largest_eigenvector():
    samples = randn(4, 6, 40) + 2 * randn(4, 6, 1) * randn(4, 1, 40)
    values, vectors = torch.linalg.eigh(samples @ samples.mH)
    largest, direction = leading_direction(samples @ samples.mH)
    torch.testing.assert_close(largest, values[:, -1])
    torch.testing.assert_close(
        (direction.mH @ vectors[..., -1:]).abs(), torch.ones(4, 1, 1).double()
    )
