"""From timestamped sightings to the MPC's reference."""
