"""Ettus USRPs, through UHD."""

from fractions import Fraction

import structlog

from receiver.cell import Cell
from receiver.framing import Chunk
from receiver.sources.radio import START_LEAD_S, RadioSource, binding, driver_errors
from receiver.sources.timeline import check_rate

events = structlog.get_logger()


class UhdSource(RadioSource):
    def __init__(self, given: str, cell: Cell) -> None:
        super().__init__(given, cell)
        self._uhd = uhd = binding("uhd", "python3-uhd")
        with driver_errors():
            self._usrp = usrp = uhd.usrp.MultiUSRP(self.arguments)
            self.check_channels(usrp.get_rx_num_channels())
            if "clock" in self.settings:
                usrp.set_clock_source(self.settings["clock"])
            if "time" in self.settings:
                usrp.set_time_source(self.settings["time"])
            for channel in self.channels:
                if cell.sample_rate is not None:
                    usrp.set_rx_rate(cell.sample_rate, channel)
                if self.frequency is not None:
                    usrp.set_rx_freq(uhd.types.TuneRequest(self.frequency), channel)
                if self.gain is not None:
                    usrp.set_rx_gain(self.gain, channel)
                if "antenna" in self.settings:
                    usrp.set_rx_antenna(self.settings["antenna"], channel)
                self.rate = usrp.get_rx_rate(channel)
                check_rate(self.rate, cell.sample_rate, "the radio's")
            arguments = uhd.usrp.StreamArgs("fc32", "sc16")
            arguments.channels = self.channels
            self._streamer, self._metadata = usrp.get_rx_stream(arguments), uhd.types.RXMetadata()
            self._lead_s = START_LEAD_S
            self._start()

    def _start(self) -> None:
        types = self._uhd.types
        command = types.StreamCMD(types.StreamMode.start_cont)
        command.stream_now = False
        command.time_spec = types.TimeSpec(self._usrp.get_time_now().get_real_secs() + self._lead_s)
        self._streamer.issue_stream_cmd(command)

    def read(self) -> Chunk | None:
        if chunk := self.timeline.take():
            return chunk
        codes, metadata = self._uhd.types.RXMetadataErrorCode, self._metadata
        with driver_errors():
            count = self._streamer.recv(self.buffer, metadata, 0.1)
            code, seconds = metadata.error_code, None
            if count and metadata.has_time_spec:
                seconds = metadata.time_spec.get_full_secs() + Fraction(metadata.time_spec.get_frac_secs())
            if code in (codes.none, codes.timeout):
                return self.delivered(count, seconds)
            if code in (codes.late, codes.broken_chain, codes.alignment):
                events.warning("starting the radio's stream again", cause=metadata.strerror())
                self.close()
                self._lead_s = min(2 * self._lead_s, 2.0)
                self._start()
            return self.delivered(0, None, then_gap=True)

    def close(self) -> None:
        """Stop, and empty the radio's buffers."""
        self._streamer.issue_stream_cmd(self._uhd.types.StreamCMD(self._uhd.types.StreamMode.stop_cont))
        for _ in range(10_000):
            if not self._streamer.recv(self.buffer, self._metadata, 0.1):
                return
