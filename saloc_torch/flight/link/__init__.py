"""The radio link to a Crazyflie."""
