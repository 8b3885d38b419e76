"""Getting parts of a stored result."""

from ._candidates import candidates
from ._composition import composition
from ._coupling import coupling
from ._evidence import evidence
from ._feature_links import feature_links
from ._joint import joint
from ._programmes import programmes
from ._transform import stability, transform
from ._transitions import transitions

__all__ = [
    "candidates",
    "composition",
    "coupling",
    "evidence",
    "feature_links",
    "joint",
    "programmes",
    "stability",
    "transform",
    "transitions",
]
