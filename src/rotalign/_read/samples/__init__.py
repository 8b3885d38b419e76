"""The samples within one modality: which cells are whose, and which features each one measured."""
