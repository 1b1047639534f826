"""Ettus USRPs, through UHD."""

import math
from fractions import Fraction
from typing import Any

import structlog

from receiver.cell import Cell
from receiver.framing import Chunk
from receiver.sources import pps
from receiver.sources.controls import DRIVER_ERRORS, Control, Controls, driver_errors, optional
from receiver.sources.radio import RadioSource, binding

_LONGEST_LEAD_S = 2.0

events = structlog.get_logger()


class _UhdControls(Controls):
    def __init__(self, usrp: Any, types: Any) -> None:
        def control(name: str, listed: bool = False, kind: Any = lambda value: value) -> Control:
            return Control(
                lambda number, value: getattr(usrp, f"set_{name}")(kind(value), number),
                lambda number: getattr(usrp, f"get_{name}")(number),
                (lambda number: getattr(usrp, f"get_{name}s")(number)) if listed else None,
            )

        def of_all_boards(name: str) -> Control:
            return control(name, True)._replace(write=lambda _, value: getattr(usrp, f"set_{name}")(value))

        self._usrp, self._types = usrp, types
        self.boards = optional(lambda: usrp.get_num_mboards()) or 1
        self.settings = {
            "clock": of_all_boards("clock_source"),
            "time": of_all_boards("time_source"),
            "rate": control("rx_rate"),
            "frequency": control("rx_freq", kind=types.TuneRequest),
            "agc": control("rx_agc"),  # UHD cannot read it back
            "gain": control("rx_gain"),
            "antenna": control("rx_antenna", listed=True),
        }

    def sensor(self, name: str, board: int) -> str:
        return _text(name, self._usrp.get_mboard_sensor(name, board))

    def channel_sensor(self, name: str, channel: int) -> str:
        return _text(name, self._usrp.get_rx_sensor(name, channel))

    def now_s(self) -> float:
        return float(self._usrp.get_time_now().get_real_secs())

    def last_pps_s(self, board: int) -> float:
        return float(self._usrp.get_time_last_pps(board).get_real_secs())

    def set_time_at_pps(self, seconds: int, waits: bool) -> None:
        (self._usrp.set_time_unknown_pps if waits else self._usrp.set_time_next_pps)(
            self._types.TimeSpec(float(seconds))
        )


def _text(name: str, sensor: Any) -> str:
    return str(sensor.to_bool() if name.endswith("_locked") else sensor.to_int()).lower()


class UhdSource(RadioSource):
    def __init__(self, given: str, cell: Cell) -> None:
        super().__init__(given, cell)
        self._uhd = uhd = binding("uhd", "python3-uhd")
        self._restarts = 0
        with driver_errors():
            self._usrp = usrp = uhd.usrp.MultiUSRP(self.arguments)
            self.set_up(_UhdControls(usrp, uhd.types), usrp.get_rx_num_channels(), has_pps=True)
            optional(self._check_connectors)
            arguments = uhd.usrp.StreamArgs("fc32", "sc16")
            arguments.channels = self.channels
            self._streamer, self._metadata = usrp.get_rx_stream(arguments), uhd.types.RXMetadata()
            self._start()

    def _check_connectors(self) -> None:
        """On most boards each channel has ports of its own. A TwinRX's two channels choose between the same two."""
        twins = [channel for channel in self.channels if "TwinRX" in self._usrp.get_rx_subdev_name(channel)]
        if len({(channel // 2, self._usrp.get_rx_antenna(channel)) for channel in twins}) < len(twins):
            events.warning(
                "both channels of a TwinRX are on the same connector, and so are one antenna:"
                " name a port for each, as in antenna=RX1,RX2,RX1,RX2"
            )

    def _start(self) -> None:
        """UHD starts several channels only at a set time, so only one channel can fall back on starting at once."""
        types = self._uhd.types
        command = types.StreamCMD(types.StreamMode.start_cont)
        command.stream_now = self.lead_s is None and len(self.channels) == 1
        start_s = self._usrp.get_time_now().get_real_secs() + (self.lead_s or _LONGEST_LEAD_S)
        # UHD would start on any tick of its master clock. A whole second is also a whole sample of that clock.
        command.time_spec = types.TimeSpec(float(math.ceil(start_s)) if self.timeline.is_on_clock else start_s)
        try:
            self._streamer.issue_stream_cmd(command)
        except DRIVER_ERRORS:
            if self.lead_s is None:
                raise
            self.start_failed()
            self._start()

    def read(self) -> Chunk | None:
        if chunk := self.timeline.take():
            return chunk
        codes, metadata = self._uhd.types.RXMetadataErrorCode, self._metadata
        with driver_errors():
            count = self._streamer.recv(self.buffer, metadata, 0.1)
            code, seconds = metadata.error_code, None
            if count and metadata.has_time_spec:
                seconds = metadata.time_spec.get_full_secs() + Fraction(metadata.time_spec.get_frac_secs())
            if code == codes.alignment:
                self.advice = f"its channels' times differ: {pps.SHARE}"
            if code in (codes.late, codes.broken_chain, codes.alignment):
                self._start_again(metadata.strerror())
            elif not count and self.is_start_overdue:
                self._start_again("nothing came at the time that was set", for_good=True)
            elif code in (codes.none, codes.timeout):
                return self.delivered(count, seconds)
            return self.delivered(0, None, then_gap=True)

    def _start_again(self, cause: str, for_good: bool = False) -> None:
        self._restarts += 1
        if self._restarts.bit_count() == 1:  # ever more rarely
            events.warning("starting the radio's stream again", cause=cause, restarts=self._restarts)
        self._stop()
        self.start_failed(for_good)
        self._start()

    def _stop(self) -> None:
        """Stop, and empty the radio's buffers."""
        self._streamer.issue_stream_cmd(self._uhd.types.StreamCMD(self._uhd.types.StreamMode.stop_cont))
        for _ in range(10_000):
            if not self._streamer.recv(self.buffer, self._metadata, 0.1):
                return

    def close(self) -> None:
        """A radio that is unplugged cannot be stopped, and need not be."""
        optional(self._stop)
