import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from saloc_torch.predictors.regression.rls import rls_step


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 6), st.sampled_from([0.5, 0.95, 1.0]), st.floats(0.01, 10))
def test_agrees_with_the_batch_solution(seed, size, forgetting, ridge):
    rng = np.random.default_rng(seed)
    inputs, labels = rng.normal(size=(30, 2, size)), rng.normal(size=(30, 2, 3))
    weights, gram = torch.zeros(2, size, 3).double(), torch.zeros(2, size, size).double()
    for x, y in zip(torch.tensor(inputs), torch.tensor(labels), strict=True):
        weights, gram = rls_step(weights, gram, x, y, forgetting, ridge)

    root = np.sqrt(forgetting ** np.arange(29, -1, -1))[:, None]
    for stream in range(2):
        design = np.vstack((root * inputs[:, stream], np.sqrt(ridge) * np.eye(size)))
        wanted = np.vstack((root * labels[:, stream], np.zeros((size, 3))))
        np.testing.assert_allclose(weights[stream], np.linalg.lstsq(design, wanted)[0], atol=1e-8)


def test_a_gram_matrix_that_swamps_the_ridge_gives_a_sound_step():
    inputs = torch.tensor([3.0, 3.0, 3.0])
    gram = 1e8 * inputs.outer(inputs)  # singular in float32, even with the ridge
    weights, _ = rls_step(torch.zeros(3, 1), gram, inputs, torch.ones(1), 1.0, 0.01)
    assert weights.abs().max() < 1e-6
