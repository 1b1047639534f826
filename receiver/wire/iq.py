"""The `iq` message: a chunk of samples."""

import time
from collections.abc import Sequence

from receiver.errors import UserError
from receiver.framing import Chunk
from receiver.wire import datatypes
from receiver.wire.envelope import MalformedError, field, pack, unpack

TOPIC = b"iq"


def encode(chunk: Chunk, fingerprint: str) -> list[bytes]:
    header = {
        "stream": chunk.stream,
        "index": chunk.index,
        "antennas": chunk.samples.shape[1],
        "format": "cf32_le",
        "time_ns": time.time_ns(),
        "cell": fingerprint,
    }
    return [
        *pack(TOPIC, header | {"end": True} if chunk.end else header),
        chunk.samples.astype("<c8").tobytes(),
    ]


def decode(frames: Sequence[bytes], antennas: int, fingerprint: str) -> Chunk:
    """The chunk in a message. A sound message from another cell is the user's mistake, not a malformed one."""
    header = unpack(frames, 3)
    stream, index = field(header, "stream", str), field(header, "index", int)
    sent_antennas, datatype = field(header, "antennas", int), field(header, "format", str)
    end, sent_fingerprint = field(header, "end", bool, False), field(header, "cell", str, fingerprint)
    if not 0 <= index < 2**63 or sent_antennas < 1:
        raise MalformedError("its index or its antennas are out of range")
    if datatype not in datatypes.DATATYPES:
        raise MalformedError(f"its format {datatype!r:.40} is not a complex SigMF datatype, such as cf32_le")
    if len(frames[2]) % (datatypes.sample_bytes(datatype) * sent_antennas):
        raise MalformedError(f"its {len(frames[2])} bytes are not whole samples of {sent_antennas} antennas")
    if sent_antennas != antennas:
        raise UserError(
            f"the stream has {sent_antennas} antennas, but the cell file says antennas = {antennas}:"
            " give both ends the same cell file"
        )
    if sent_fingerprint != fingerprint:
        raise UserError(
            "the sender uses other preambles, or another block period or [packet] table, than the cell file"
            f" (fingerprint {sent_fingerprint!r:.40}, not {fingerprint!r}): give both ends the same cell file"
        )
    return Chunk(stream, index, datatypes.decode(frames[2], datatype, antennas), end)
