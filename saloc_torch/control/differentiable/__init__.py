"""The MPC in torch: batched, and with gradients."""
