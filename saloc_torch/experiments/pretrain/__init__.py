"""How the network of `pretrained` is made: generated motion, generated sensors, and its training."""
