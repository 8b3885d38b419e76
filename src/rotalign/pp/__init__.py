"""Preprocessing: representations of counts, and links between features."""

from ._find_links import find_links
from ._gene_activity import gene_activity
from ._prepare import prepare

__all__ = ["find_links", "gene_activity", "prepare"]
