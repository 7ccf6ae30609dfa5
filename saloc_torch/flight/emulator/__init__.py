"""A software Crazyflie that speaks CRTP on loopback, over UDP or through an emulated Crazyradio."""

from saloc_torch.flight.emulator.server import Emulator
from saloc_torch.flight.emulator.settings import EmulatorSettings

__all__ = ["Emulator", "EmulatorSettings"]
