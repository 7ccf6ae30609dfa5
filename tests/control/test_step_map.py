import pytest
import torch

from saloc_torch.control.differentiable.step_map import step_map
from saloc_torch.control.vehicles.crazyflie import DroneModel, rk4


@pytest.mark.parametrize("model", [DroneModel(), DroneModel(0.9, 0.2, 0.4, (0.3, -1.0, 2.0))])
@pytest.mark.parametrize("seed", range(3))
def test_value_and_derivatives_are_those_of_rk4(model, seed):
    node, costate = torch.randn(22, generator=torch.Generator().manual_seed(seed)).double().split((13, 9))
    step = step_map(model.equations[0], model.parameters, 0.1, torch.float64, torch.device("cpu"))

    def plain(z):
        return torch.stack(rk4(z[:9].unbind(), z[9:].unbind(), model.parameters, 0.1, torch))

    hessian = torch.autograd.functional.hessian(lambda z: costate @ plain(z), node, vectorize=True)
    jacobian = torch.autograd.functional.jacobian(plain, node, vectorize=True)
    torch.testing.assert_close(step(node), plain(node), rtol=0, atol=1e-12)
    torch.testing.assert_close(step.jacobian(node), jacobian, rtol=0, atol=1e-12)
    torch.testing.assert_close(step.hessian(node, costate), hessian, rtol=0, atol=1e-12)
