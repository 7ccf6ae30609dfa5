"""Predictors made of experts."""
