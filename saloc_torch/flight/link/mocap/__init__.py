"""Motion capture: poses from a lab's cameras, for the drones and for the target."""
