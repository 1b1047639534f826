"""SigMF's complex datatypes, from bytes to samples."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_ORDERS = {"_le": "<", "_be": ">"}

# The type of one real or imaginary part.
DATATYPES: dict[str, np.dtype[Any]] = {"ci8": np.dtype("i1"), "cu8": np.dtype("u1")} | {
    f"c{part}{suffix}": np.dtype(f"{order}{part[0]}{int(part[1:]) // 8}")
    for part in ("f32", "f64", "i32", "i16", "u32", "u16")
    for suffix, order in _ORDERS.items()
}


def sample_bytes(datatype: str) -> int:
    return 2 * DATATYPES[datatype].itemsize


def decode(data: bytes, datatype: str, antennas: int) -> NDArray[Any]:
    """Time-major bytes as complex (samples, antennas). An integer's full scale becomes 1."""
    parts = np.frombuffer(data, DATATYPES[datatype])
    values = parts.astype(np.result_type(parts.dtype, np.float32), copy=False)
    if parts.dtype.kind != "f":
        full_scale = 2.0 ** (8 * parts.itemsize - 1)
        values = values / full_scale - (parts.dtype.kind == "u")
    return values.view(np.result_type(values.dtype, np.complex64)).reshape(-1, antennas)
