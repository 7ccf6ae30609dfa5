"""Experts that learn what others leave: ridge and recursive least squares, and recall."""
