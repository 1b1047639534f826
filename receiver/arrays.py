"""The types of NumPy arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[Any]  # complex, in single or double precision
Reals = NDArray[np.float64]
Integers = NDArray[np.int64]
