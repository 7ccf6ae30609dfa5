"""Predictors scored on recorded motion, with no drone."""
