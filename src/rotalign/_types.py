"""Names for the kinds of array that pass between the layers."""

from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: Anything with `shape`, `T` and `@`: an array, a sparse matrix or a SciPy `LinearOperator`.
Operator: TypeAlias = Any
Seed: TypeAlias = int | np.random.Generator | None

T = TypeVar("T", covariant=True)


class Sides(NamedTuple, Generic[T]):
    """One thing for the source and one for the target."""

    source: T
    target: T
