"""The file that holds a `MotionNetwork`: NumPy arrays in half precision, and never any code."""

import io
from pathlib import Path

import numpy as np
import torch

from saloc_torch.errors import SalocError
from saloc_torch.predictors.neural.motion_network import MotionNetwork

WEIGHTS_FORMAT = 1
SHIPPED = Path(__file__).with_name("pretrained.npz")


def save_network(network: MotionNetwork, path: Path) -> None:
    """Write the weights so that a reader finds the old file or the new, never a part."""
    arrays = {name: value.detach().cpu().half().numpy() for name, value in network.state_dict().items()}
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, format=WEIGHTS_FORMAT, **arrays)
    draft = path.with_name(f".{path.name}.draft")
    draft.write_bytes(file.getvalue())
    draft.replace(path)


def load_network(path: Path = SHIPPED) -> MotionNetwork:
    """The network in a file that `saloc pretrain` wrote."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise SalocError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as file:
            version = int(file["format"])
            weights = {name: torch.from_numpy(file[name]) for name in file.files if name != "format"}
    except Exception:
        raise SalocError(f"{path} is damaged, or is not a network from `saloc pretrain`.") from None
    if version != WEIGHTS_FORMAT:
        raise SalocError(f"{path} has weights format {version}; this version reads {WEIGHTS_FORMAT}.")
    with torch.random.fork_rng(devices=[]):
        network = MotionNetwork()
    shapes = {name: value.shape for name, value in network.state_dict().items()}
    if shapes != {name: value.shape for name, value in weights.items()}:
        raise SalocError(f"{path} does not fit the network of `pretrained`.")
    if not all(value.isfinite().all() for value in weights.values()):
        raise SalocError(f"{path} holds a weight that is not a number.")
    network.load_state_dict(weights)
    return network
