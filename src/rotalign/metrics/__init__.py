"""Scores of an alignment against the truth, on arrays."""

from ._foscttm import foscttm
from ._label_transfer import label_transfer_accuracy

__all__ = ["foscttm", "label_transfer_accuracy"]
