"""As much of UHD's Python module as we use, with its documented behaviour. No hardware stands behind it."""

import math
from enum import Enum
from fractions import Fraction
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


class Rack(Usrp):
    """Two boards of two channels, in a time of its own that moves only by `sleep`. A PPS edge comes each second.

    Each board counts from its own zero until it takes a time at an edge. Sample t is taken t µs after EPOCH_S.
    """

    def __init__(self, opened_s=0.3, boards=2, has_pps=True, unlocked=(), host_error_s=0.0, daughterboard="UBX RX"):
        super().__init__([])
        self.now_s, self.has_pps, self.unlocked, self.host_error_s = opened_s, has_pps, unlocked, host_error_s
        self.zeros_s = [opened_s - 0.0123 * board for board in range(boards)]
        self.next_time, self.starts, self.values = None, [], {}
        self.get_num_mboards, self.get_rx_subdev_name = lambda: boards, lambda _: daughterboard

    def time(self):
        return EPOCH_S + self.now_s + self.host_error_s

    def sleep(self, seconds):
        edge, self.now_s = math.floor(self.now_s) + 1, self.now_s + seconds
        if self.next_time is not None and self.has_pps and self.now_s >= edge:
            self.zeros_s, self.next_time = [edge - self.next_time] * len(self.zeros_s), None

    def __getattr__(self, name):
        """A setting of a channel, or of all boards, reads back as it was set."""
        verb, setting = name.split("_", 1)
        if verb == "set":
            return lambda value, number="all": self.values.update({(setting, number): value})
        return lambda number: self.values[setting, number if setting.startswith("rx") else "all"]

    def get_mboard_sensor(self, name, board):
        gps_s = EPOCH_S + math.floor(self.now_s)
        return SimpleNamespace(to_bool=lambda: (name, board) not in self.unlocked, to_int=lambda: gps_s)

    get_rx_sensor = get_mboard_sensor

    def get_time_now(self, board=0):
        return TimeSpec(self.now_s - self.zeros_s[board])

    def get_time_last_pps(self, board=0):
        return TimeSpec(math.floor(self.now_s) - self.zeros_s[board])

    def set_time_next_pps(self, time):
        self.next_time = time.get_real_secs()

    def set_time_unknown_pps(self, time):
        if not self.has_pps:
            raise RuntimeError("Board 0 may not be getting a PPS signal!")
        self.sleep(1.01 - self.now_s % 1)
        self.set_time_next_pps(time)
        self.sleep(1)

    def issue_stream_cmd(self, command):
        self.running = command.mode == "start"
        if self.running:
            start_s = command.time_spec.get_real_secs()
            self.starts.append(None if command.stream_now else start_s - self.get_time_now().get_real_secs())
            self.tick = round((start_s + self.zeros_s[0]) * 1e6)

    def recv(self, buffer, metadata, timeout):
        if len(set(self.zeros_s)) > 1:
            self.script = [Codes.alignment]
        seconds, fraction = divmod(Fraction(self.tick, 10**6) - Fraction(self.zeros_s[0]), 1)
        count = super().recv(buffer, metadata, timeout)
        metadata.time_spec = TimeSpec(seconds, float(fraction))
        return count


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
