"""From timestamped sightings to a predictor's ticks, and from its forecast to the MPC's reference."""
