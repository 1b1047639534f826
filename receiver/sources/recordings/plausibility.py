"""Guessing whether bytes can be samples of a datatype.

Each test looks for a mark that a misreading leaves. Padding, clipping, a strong carrier and a simulation with no
noise leave none of them.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.errors import UserError
from receiver.wire.datatypes import DATATYPES, sample_bytes

LEAST_BYTES = 4000  # that are not padding, from which a guess is made


class DatatypeError(UserError):
    """A refusal that rests on a guess, which the user can overrule."""


def without_padding(data: bytes) -> bytes:
    """Leave out every 16 bytes, the size of the widest sample, that repeat the 16 before them."""
    rows = np.frombuffer(data[: len(data) // 16 * 16], "V16")
    return bytes(rows[1:][rows[1:] != rows[:-1]].tobytes())


def seems_wrong(data: bytes, datatype: str) -> bool:
    """Whether these bytes are implausible as this datatype, and plausible as another."""
    return not is_plausible(data, datatype) and any(is_plausible(data, other) for other in DATATYPES)


def is_plausible(data: bytes, datatype: str) -> bool:
    kind = DATATYPES[datatype]
    pairs = np.frombuffer(data, kind, len(data) // sample_bytes(datatype) * 2).reshape(-1, 2)
    with np.errstate(all="ignore"):
        return not any(map(_are_odd_floats if kind.kind == "f" else _are_odd_integers, pairs.T))


def _are_odd_floats(values: NDArray[Any]) -> bool:
    """Other bytes give exponents from both ends of the range, or only from its bottom."""
    exponents = np.log2(np.abs(values[values != 0]).astype(float))
    if len(exponents) < 100:
        return False
    tiny, huge = np.mean(exponents < -100), np.mean(~(exponents < 100))
    if values.itemsize == 8 and not huge:  # two singles, read as a double, have eight times their exponent
        singles = values.copy().view(values.dtype.str[0] + "f4")
        return bool(
            np.ptp(np.quantile(exponents, [0.1, 0.9])) > 24 and not _are_odd_floats(singles) and singles.all()
        )
    return bool(min(tiny, huge) > 0.03 or tiny > 0.9)


def _are_odd_integers(values: NDArray[Any]) -> bool:
    limits = np.iinfo(values.dtype)
    is_inside = (values > limits.min) & (values < limits.max)
    if is_inside.sum() < 200:
        return False
    shares = np.histogram(values[is_inside], 16, (limits.min, limits.max + 1))[0] / is_inside.sum()
    # The low bytes of wider samples fill the scale evenly. So does heavy clipping, but it piles up at the ends.
    chance = 1.3 / np.sqrt(len(values))
    is_even = np.ptp(shares.reshape(8, 2).sum(axis=1)) < 0.04 + chance and is_inside.mean() > 0.98
    # With the wrong sign, the peak at 0 is split between the two ends of the scale.
    is_split = shares[4:12].sum() < 0.04 and min(shares[0], shares[-1]) > shares[1:-1].max()
    return bool(is_even or is_split or _are_pairs(values))


def _are_pairs(values: NDArray[Any]) -> bool:
    """Two samples of half the width, read as one, leave a low half that is small, and unrelated to the high one."""
    half = 1 << 4 * values.itemsize
    low = (values.astype(np.int64) + half // 2 * (values.dtype.kind == "i")) % half - half // 2
    is_small = values.std() > 2 * half and np.mean(np.abs(low) < half / 4) > 0.9 and low.std() > 1
    return bool(values.itemsize > 1 and is_small and abs(np.corrcoef(low, values)[0, 1]) < 0.3)
