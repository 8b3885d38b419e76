"""Removing the differences between the samples of one modality, on arrays."""
