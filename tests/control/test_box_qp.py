import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

from saloc_torch.control.differentiable import box_qp


@pytest.mark.parametrize("block_rounds", [box_qp.BLOCK_ROUNDS, 0])
def test_matches_bounded_least_squares_from_any_guess(monkeypatch, block_rounds):
    monkeypatch.setattr(box_qp, "BLOCK_ROUNDS", block_rounds)
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(100, 9, 8)), 3 * rng.normal(size=(100, 9))
    low, high, guess = -rng.random((100, 8)), rng.random((100, 8)), rng.integers(-1, 2, (100, 8)) * 1.0
    problem = (a.mT @ a, -np.einsum("bij,bi->bj", a, b), low, high, guess)

    x, side = box_qp.solve_box_qp(*map(torch.tensor, problem))

    expected = [lsq_linear(a[i], b[i], (low[i], high[i]), "bvls") for i in range(100)]
    np.testing.assert_allclose(x, [each.x for each in expected], atol=1e-9)
    np.testing.assert_array_equal(side, [each.active_mask for each in expected])


def test_a_row_that_is_not_convex_is_nan_and_spoils_no_other():
    hessian, ones = torch.stack((torch.eye(2), -torch.eye(2))), torch.ones(2, 2)
    x, _ = box_qp.solve_box_qp(hessian, torch.tensor([[0.5, -3.0]] * 2), -ones, ones, 0 * ones)
    assert x[0].tolist() == [-0.5, 1.0]
    assert x[1].isnan().all()
