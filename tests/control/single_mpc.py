"""`AcadosMPC`'s interface on either solver."""

from saloc_torch import AcadosMPC


class TorchMPC(AcadosMPC):
    _solver = "torch"


def make_solver(name, problem):
    return {"acados": AcadosMPC, "torch": TorchMPC}[name](problem)
