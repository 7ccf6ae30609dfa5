"""The limits that the supervisor enforces."""

from typing import Self

from pydantic import Field, model_validator

from saloc_torch.core.settings import Settings

FENCE_MARGIN = 0.25  # m inside the fence that a reference stays, to leave room for tracking error
SEPARATION_MARGIN = 0.1  # m beyond the separation, likewise


class SafetyLimits(Settings):
    fence_low: tuple[float, float, float] = (-2.0, -2.0, 0.1)
    """The fence's lowest x, y and z in m. Only take-off and landing go below it."""
    fence_high: tuple[float, float, float] = (2.0, 2.0, 2.0)
    """The fence's highest x, y and z in m."""
    max_speed: float = Field(default=1.5, ge=0.3, le=10)
    """The highest speed in m/s. The highest tilt is mpc.max_tilt."""
    separation: float = Field(default=0.25, ge=0.1, le=5)
    """The least distance in m from a real target."""
    takeoff_battery: float = Field(default=3.7, ge=0)
    """The least voltage at rest for a take-off."""
    landing_battery: float = Field(default=3.0, ge=0)
    """The voltage in flight below which it lands."""
    max_variance: float = Field(default=0.01, gt=0)
    """The largest kalman.varPX, varPY or varPZ of an estimate that is believed."""
    patience: float = Field(default=1.0, ge=0, le=5)
    """Seconds that it holds for a passing fault before it lands."""
    target_patience: float = Field(default=2.0, ge=0, le=60)
    """Seconds that it holds for a lost target before it lands."""

    @model_validator(mode="after")
    def _check_fence(self) -> Self:
        for axis, low, high in zip("xyz", self.fence_low, self.fence_high, strict=True):
            if high - low <= 2 * FENCE_MARGIN:
                raise ValueError(
                    f"the fence must span over {2 * FENCE_MARGIN:g} m in {axis}, not {low:g} to {high:g}."
                )
            # The drone reports its position in 16-bit millimetres.
            if max(-low, high) > 30:
                raise ValueError(f"the fence must lie within 30 m of the origin in {axis}.")
        return self
