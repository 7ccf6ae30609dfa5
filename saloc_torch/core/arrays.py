"""The array type of everything outside torch."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
"""Of float64, unless it is a mask or holds indices."""
