import numpy as np
import pytest
import torch

from odesim.control.ipopt import Program, differentiable, minimise

pytestmark = pytest.mark.needs("ipopt")

COST = differentiable(lambda x: x[0] * x[3] * x[:3].sum() + x[2])
CONSTRAINTS = differentiable(lambda x: torch.stack([x.prod(), x @ x]))


def test_hock_schittkowski_71_has_its_published_optimum():
    solution = minimise(Program(COST, (1, 5), CONSTRAINTS, ([25, 40], [np.inf, 40])), [1, 5, 5, 1])
    assert solution.converged
    np.testing.assert_allclose(solution.point, [1, 4.7429994, 3.8211503, 1.3794082], atol=1e-5)


def test_an_infeasible_program_is_not_called_solved():
    solution = minimise(Program(COST, (1, 2), CONSTRAINTS, ([25, 40], [np.inf, 40])), [1, 2, 2, 1])
    assert not solution.converged


def test_an_exception_in_the_hessian_reaches_the_caller():
    def hessian(x, multipliers, weight):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        minimise(Program(COST, (1, 5), hessian=hessian), [2, 2, 2, 2])
