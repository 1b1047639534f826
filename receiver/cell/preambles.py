"""Preambles, from a seed or from an array."""

import hashlib
import io
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from receiver.errors import UserError

Kind = Literal["gaussian", "qpsk"]


def derive(devices: int, length: int, kind: Kind, seed: int, use: str = "preamble") -> NDArray[np.complex128]:
    """The seeded preambles, (devices, length), as docs/cell-file.md specifies them.

    Devices in the field hold these for years: this derivation must never change.
    """
    labels = (f"covrx-{use}-v1/{kind}/{seed}/{length}/{device}" for device in range(devices))
    stream = b"".join(hashlib.shake_256(label.encode()).digest(8 * length) for label in labels)
    words = np.frombuffer(stream, "<u4").reshape(devices, length, 2)
    u, v = np.moveaxis((words + 0.5) / 2**32, -1, 0)
    if kind == "qpsk":
        symbols = (np.where(u < 0.5, 1, -1) + 1j * np.where(v < 0.5, 1, -1)) / np.sqrt(2)
    else:
        symbols = np.sqrt(-np.log(u)) * np.exp(2j * np.pi * v)
    # Rounding hides the last bits, in which maths libraries differ. Adding 0 turns -0.0 into 0.0.
    return np.asarray(np.round(symbols * 2**16) / 2**16 + 0.0, np.complex128)


def decoys_like(preambles: NDArray[np.complex128], count: int) -> NDArray[np.complex128]:
    """Seeded preambles that no device will ever have, of the same length, power and kind of envelope."""
    power = np.abs(preambles[:1000]) ** 2
    kind: Kind = "qpsk" if power.std() < 0.5 * power.mean() else "gaussian"
    return np.asarray(derive(count, preambles.shape[1], kind, 0, "decoy") * np.sqrt(power.mean()))


def read(path: Path) -> NDArray[np.generic]:
    """The array in a `.npy` file. It is mapped, so that its size can be refused before it is read."""
    try:
        return np.asarray(np.lib.format.open_memmap(path, "r"))
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, EOFError):
        raise UserError(f"{path} is not a whole .npy array: save it with numpy.save") from None


def check(values: ArrayLike) -> NDArray[np.complex128]:
    """A user's preambles as a complex array of about unit power, so that powers are the stream's own."""
    array = np.asarray(values)
    if array.ndim != 2 or array.size == 0 or array.dtype.kind not in "iufc":
        raise UserError(f"preambles must be complex (devices, length), not {array.dtype} {array.shape}")
    preambles = np.array(array, np.complex128, order="C")
    power = np.mean(np.abs(preambles) ** 2, axis=1)
    unusable = np.flatnonzero(~np.isfinite(power) | (power == 0))
    if unusable.size:
        raise UserError(f"the preamble of device {unusable[0]} is all zero or not finite")
    if not 0.5 <= power.mean() <= 2:
        preambles /= np.sqrt(power.mean())
    return preambles


def export(preambles: NDArray[np.complex128], suffix: str) -> bytes:
    """A `.npy` or `.mat` file of the preambles, for a transmitter."""
    file = io.BytesIO()
    if suffix == ".npy":
        np.save(file, preambles)
    elif suffix == ".mat":
        from scipy.io import savemat

        savemat(file, {"preambles": preambles})  # type: ignore[arg-type]
    else:
        raise UserError("preambles are exported as .npy or .mat: give the file one of these endings")
    return file.getvalue()
