"""ROS 2: a node around a Tracker, and a topic as the target of a flight."""
