import copy

import numpy as np
import pytest
import scipy.sparse
import torch

from deblur import InputError, Matrix, Operator, check_adjoint

VALUES = np.random.default_rng(0).normal(size=(4, 6)).clip(0)
X = torch.arange(6, dtype=torch.float64)


@pytest.mark.parametrize(
    "form",
    [np.array, np.ndarray.tolist, scipy.sparse.csr_array, lambda a: torch.tensor(a).to_sparse()],
)
def test_every_form_of_matrix_agrees_with_numpy(form):
    matrix = Matrix(form(VALUES))
    np.testing.assert_allclose(matrix(torch.stack((X, -X)))[1], -VALUES @ X.numpy())
    assert matrix.norm() == pytest.approx(np.linalg.norm(VALUES, 2))
    assert check_adjoint(matrix, X) < 1e-12


def test_a_pair_of_functions_gets_its_norm_by_power_iteration():
    dense = torch.tensor(VALUES)
    operator = Operator(lambda x: dense @ x, lambda y: dense.T @ y)
    assert operator.norm(X) == pytest.approx(np.linalg.norm(VALUES, 2))
    assert Operator(torch.zeros_like, torch.zeros_like).norm(X) == 0
    with pytest.raises(InputError, match="example input"):
        operator.norm()


@pytest.mark.parametrize("wrong", [lambda y: y.roll(1), lambda y: 1.01 * y.roll(-1), torch.diff])
def test_the_adjoint_test_catches_mistakes_at_any_size(wrong):
    with pytest.raises(AssertionError):
        check_adjoint(Operator(lambda x: x.roll(1), wrong), torch.zeros(100_000))


def test_a_sparse_matrix_follows_its_state_and_survives_a_copy():
    matrix = Matrix(scipy.sparse.csr_array(VALUES))
    before = matrix(X), matrix.norm()
    matrix.load_state_dict({"matrix": 2 * matrix.matrix})
    for each in matrix, copy.deepcopy(matrix):
        torch.testing.assert_close(each(X), 2 * before[0])
        torch.testing.assert_close(each(X.float()), 2 * before[0].float())
        assert each.norm() == pytest.approx(2 * before[1])


def test_a_norm_is_found_again_only_when_the_operator_has_changed():
    dense, applied = torch.tensor(VALUES), []
    operator = Operator(lambda x: applied.append(1) or dense @ x, lambda y: dense.T @ y)
    first = operator.norm(X)
    applied.clear()
    assert (operator.norm(X), len(applied)) == (first, 1)
    dense.data.mul_(3)
    assert operator.norm(X) == pytest.approx(3 * first)
