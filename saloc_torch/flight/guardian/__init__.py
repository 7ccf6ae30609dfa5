"""The small process, with no torch in it, that owns the drones and lands them whatever the tracker does."""
