"""As much of UHD's Python module as we use, with its documented behaviour. No hardware stands behind it."""

from enum import Enum
from types import SimpleNamespace

import numpy as np

from tests.receiver.sources.ramps import ramp

Codes = Enum("Codes", "none timeout late broken_chain overflow alignment bad_packet")
EPOCH_S = 1_700_000_000


class TimeSpec:
    def __init__(self, seconds, fraction=0.0):
        self.get_full_secs = lambda: int(seconds)
        self.get_frac_secs = lambda: seconds % 1 + fraction
        self.get_real_secs = lambda: seconds + fraction


class Usrp:
    """1 MS/s whatever is asked. `script` has a code, or a number of samples to deliver, for each `recv`."""

    def __init__(self, script):
        self.script, self.calls, self.tick, self.running = list(script), [], 0, False

    def __getattr__(self, name):
        if not name.startswith("set_"):
            raise AttributeError(name)
        return lambda *arguments: self.calls.append((name, *arguments))

    def get_rx_num_channels(self):
        return 4

    def get_rx_rate(self, channel):
        return 1e6

    def get_time_now(self):
        return TimeSpec(EPOCH_S - 1)

    def get_rx_stream(self, arguments):
        self.channels = arguments.channels
        return self

    def issue_stream_cmd(self, command):
        self.running = command.mode == "start"
        if self.running and (command.stream_now or command.time_spec.get_real_secs() <= EPOCH_S - 1):
            raise RuntimeError("several channels must start at a time in the future")

    def recv(self, buffer, metadata, timeout):
        assert buffer.dtype == np.complex64
        assert buffer.flags.c_contiguous
        step = (self.script.pop(0) if self.script else 90) if self.running else Codes.timeout
        if isinstance(step, Codes):  # the buffer and the timestamp stay stale
            metadata.error_code = step
            self.tick += 37 * (step == Codes.overflow)
            self.running &= step not in (Codes.late, Codes.alignment)
            return 0
        buffer[:, :step] = ramp(self.tick, self.tick + step)[:, self.channels].T
        metadata.error_code, metadata.has_time_spec = Codes.none, True
        metadata.time_spec, self.tick = TimeSpec(EPOCH_S, self.tick / 1e6), self.tick + step
        return step


def module(usrp):
    types = SimpleNamespace(
        TuneRequest=float,
        TimeSpec=TimeSpec,
        RXMetadata=lambda: SimpleNamespace(strerror=str, has_time_spec=False),
        RXMetadataErrorCode=Codes,
        StreamMode=SimpleNamespace(start_cont="start", stop_cont="stop"),
        StreamCMD=lambda mode: SimpleNamespace(mode=mode, stream_now=True),
    )
    return SimpleNamespace(
        types=types, usrp=SimpleNamespace(MultiUSRP=lambda _: usrp, StreamArgs=lambda *_: SimpleNamespace())
    )
