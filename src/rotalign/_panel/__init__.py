"""Choosing a few features that reproduce an alignment, on arrays."""
