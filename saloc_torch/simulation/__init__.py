"""Scenarios, plants and sensors, and the loops that join them to a Tracker."""
