"""Pursuers of one target that exchange messages, with no leader."""
