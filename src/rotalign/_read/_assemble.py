"""Making a MuData quietly, on every supported release of mudata."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from anndata import AnnData
from mudata import MuData


@contextmanager
def quiet_mudata() -> Iterator[None]:
    """Hide mudata's notices about its own defaults, and about feature names that two modalities share."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning)
        warnings.filterwarnings("ignore", message=".*(var_names|Variable names|Duplicated var)")
        yield


def assemble(modalities: dict[str, AnnData]) -> MuData:
    """Put modalities together."""
    with quiet_mudata():
        return MuData(modalities)
