"""Experts with a model of motion: Kalman, IMM and Wiener filters."""
