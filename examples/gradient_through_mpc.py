"""Find a drone's mass and the wind from the commands that its MPC gave, by gradients through the MPC."""

import torch

from saloc_torch import DifferentiableMPC, DroneModel, MPCProblem

# 32 situations: a drone near the origin, and a reference that rests there.
state = 0.2 * torch.randn(32, 9, generator=torch.Generator().manual_seed(0))
reference = torch.zeros(32, 11, 6, requires_grad=True)

# The command is differentiable in its inputs...
mpc = DifferentiableMPC()
pitch = mpc(state, reference)[:, 1]
(slope,) = torch.autograd.grad(pitch.mean(), reference)
print(f"Moving the reference forward adds {slope[..., 0].sum():.2f} rad of pitch per metre.")

# ...and in whichever of the MPC's parameters ask for it.
unknown = MPCProblem(DroneModel(mass=0.033, push=(0.4, -0.2, 0.0)))
reference = reference.detach()
demonstrated = DifferentiableMPC(unknown)(state, reference)

optimizer = torch.optim.Adam(
    [{"params": mpc.mass.requires_grad_(), "lr": 5e-4}, {"params": mpc.push.requires_grad_(), "lr": 0.04}],
    betas=(0.6, 0.99),
)
for _ in range(50):
    optimizer.zero_grad()
    (mpc(state, reference) - demonstrated).square().mean().backward()
    mpc.push.grad[2] = 0  # a vertical push looks just like a change of mass
    optimizer.step()

print(f"Mass: {mpc.mass.item():.4f} kg, truly {unknown.model.mass} kg.")
# prints Mass: 0.033 kg, ...
print(f"Push: ({mpc.push[0].item():.2f}, {mpc.push[1].item():.2f}) m/s², truly {unknown.model.push[:2]}.")
# prints Push: (0.40, -0.20) ...
