"""The messages of a network: a site's `evidence` on each block, and the `decision` that it gets back."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from receiver.arrays import Matrix, Reals
from receiver.cell import Cell
from receiver.cell.tables import MAX_DELAY
from receiver.errors import UserError
from receiver.wire import report
from receiver.wire.envelope import MAX_DB, MalformedError, field, pack, unpack

TOPIC = b"evidence"
HEARING = np.dtype([("device", "<u4"), ("delay", "<f4"), ("snr_db", "<f2"), ("hz", "<f4"), ("changed", "u1")])
DECLARED = np.dtype([("device", "<u4"), ("score", "<f2")])
AUDIBLE = 0.5  # the evidence from which a device has a hearing. One that has none at any site is not declared
MOST = 6e4  # of a log-likelihood ratio, which a half-precision number still holds
_NAME = re.compile(r"\w[\w.-]{0,63}")


class Evidence(NamedTuple):
    site: str
    cell: str  # its `identity`
    header: report.Report  # the site's own report, with no detections
    ratios: Reals  # the log-likelihood ratio of every device and decoy. Empty where the block is lost
    hearings: Matrix  # a HEARING record for each device that the block speaks for
    payloads: dict[int, bytes]


class Decision(NamedTuple):
    """Who sent in one of a site's blocks, which has the site's own stream and number."""

    stream: str
    block: int
    declared: Matrix  # DECLARED records


def checked_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise UserError(f"name a site with up to 64 letters, digits, dots and dashes, not {name!r:.80}")
    return name


def identity(cell: Cell) -> str:
    """What all sites share: the preambles, the decoys and the packet's format."""
    digest = hashlib.sha256(repr((cell.preambles.shape, cell.decoys.tolist(), cell.packet)).encode())
    digest.update(cell.preambles.astype("<c8").tobytes())
    return digest.hexdigest()[:16]


def encode(evidence: Evidence) -> list[bytes]:
    arrays = {"ratios": evidence.ratios.astype("<f2").tobytes(), "hearings": evidence.hearings.tobytes()}
    named = {"site": evidence.site, "cell": evidence.cell, "payloads": list(evidence.payloads.items())}
    return pack(TOPIC, {**evidence.header, **named, **arrays})


def decode(frames: Sequence[bytes]) -> Evidence:
    fields = unpack(frames)
    fields["detections"] = []
    ratios, hearings = _array(fields, "ratios", "<f2").astype(float), _array(fields, "hearings", HEARING)
    is_sound = (hearings["device"] < len(ratios)) & (np.abs(hearings["snr_db"]) < MAX_DB)
    is_sound &= (np.abs(hearings["delay"]) < 2 * MAX_DELAY) & (np.abs(hearings["hz"]) < report.MAX_HZ)
    if not (np.isfinite(ratios).all() and is_sound.all() and _NAME.fullmatch(field(fields, "site", str))):
        raise MalformedError("its site's name, its ratios or its hearings are out of range")
    pairs = field(fields, "payloads", list)
    if not all(
        type(each) is list and [*map(type, each)] == [int, bytes] and 0 < len(each[1]) <= 64 for each in pairs
    ):
        raise MalformedError("its payloads are not pairs of a device and 1 to 64 bytes")
    field(fields, "time", str)
    return Evidence(
        fields["site"], field(fields, "cell", str), report.checked(fields), ratios, hearings, dict(pairs)
    )


def topic_of(site: str) -> bytes:
    """Of its decisions. The closing slash keeps those of `north2` off the link to `north`."""
    return f"decision/{site}/".encode()


def encode_decision(site: str, decision: Decision) -> list[bytes]:
    return pack(topic_of(site), decision._asdict() | {"declared": decision.declared.tobytes()})


def decode_decision(frames: Sequence[bytes]) -> Decision:
    fields = unpack(frames)
    if not np.isfinite((declared := _array(fields, "declared", DECLARED))["score"]).all():
        raise MalformedError("its scores are not finite")
    return Decision(field(fields, "stream", str), field(fields, "block", int), declared)


def _array(fields: Mapping[str, Any], key: str, kind: DTypeLike) -> Matrix:
    if len(data := field(fields, key, bytes)) % np.dtype(kind).itemsize:
        raise MalformedError(f'its "{key}" are not whole records')
    return np.frombuffer(data, kind)
