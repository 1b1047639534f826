"""Any radio with a SoapySDR driver."""

import math
from fractions import Fraction
from typing import Any

import structlog

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.framing import Chunk
from receiver.sources.controls import Control, Controls, driver_errors, optional
from receiver.sources.radio import RadioSource, binding

events = structlog.get_logger()


class _SoapyControls(Controls):
    def __init__(self, device: Any, rx: int) -> None:
        def of_channel(name: str, listed: bool = False) -> Control:
            return Control(
                lambda channel, value: getattr(device, f"set{name}")(rx, channel, value),
                lambda channel: getattr(device, f"get{name}")(rx, channel),
                (lambda channel: getattr(device, f"list{name}s")(rx, channel)) if listed else None,
            )

        def of_board(name: str) -> Control:
            return Control(
                lambda _, value: getattr(device, f"set{name}")(value),
                lambda _: getattr(device, f"get{name}")(),
                lambda _: getattr(device, f"list{name}s")(),
            )

        self._device, self._rx = device, rx
        self.settings = {
            "clock": of_board("ClockSource"),
            "time": of_board("TimeSource"),
            "rate": of_channel("SampleRate"),
            "frequency": of_channel("Frequency"),
            "agc": of_channel("GainMode"),
            "gain": of_channel("Gain"),
            "antenna": of_channel("Antenna", listed=True),
        }

    def sensor(self, name: str, board: int) -> str:
        return str(self._device.readSensor(name)).lower()

    def channel_sensor(self, name: str, channel: int) -> str:
        return str(self._device.readSensor(self._rx, channel, name)).lower()

    def now_s(self) -> float:
        return float(self._device.getHardwareTime() / 1e9)

    def last_pps_s(self, board: int) -> float:
        return float(self._device.getHardwareTime("PPS") / 1e9)

    def set_time_at_pps(self, seconds: int, waits: bool) -> None:
        self._device.setHardwareTime(seconds * 10**9, "UNKNOWN_PPS" if waits else "PPS")


class SoapySource(RadioSource):
    def __init__(self, given: str, cell: Cell) -> None:
        super().__init__(given, cell)
        if "driver=" not in self.arguments:  # or SoapySDR would have every driver search, some on the network
            raise UserError("name the radio's driver, as in soapy:driver=lime")
        self._soapy = soapy = binding("SoapySDR", "python3-soapysdr")
        rx = soapy.SOAPY_SDR_RX
        with driver_errors():
            self._device = device = soapy.Device(self.arguments)
            self._starts_timed = device.hasHardwareTime()
            if self.timeline.is_on_clock and not self._starts_timed:
                raise UserError("this radio has no clock: leave out grid=clock")
            has_pps = bool(optional(device.hasHardwareTime, "PPS"))
            self.set_up(_SoapyControls(device, rx), device.getNumChannels(rx), has_pps)
            self._stream = device.setupStream(rx, soapy.SOAPY_SDR_CF32, self.channels)
            self._start()

    def _start(self) -> None:
        soapy, device = self._soapy, self._device
        while self._starts_timed and self.lead_s is not None:
            sample_ns = 10**9 / Fraction(self.timeline.rate or 1)  # so as to start on a whole sample of the clock
            start_ns = round(
                math.ceil((device.getHardwareTime() + round(self.lead_s * 1e9)) / sample_ns) * sample_ns
            )
            status = optional(device.activateStream, self._stream, soapy.SOAPY_SDR_HAS_TIME, start_ns)
            if status == 0:
                return
            self.start_failed(for_good=status != soapy.SOAPY_SDR_TIME_ERROR)
        if status := device.activateStream(self._stream):
            raise UserError(f"the radio did not start its stream: {soapy.errToStr(status)}")
        if self._starts_timed and len(self.channels) > 1:
            events.warning("the radio does not start at a set time, so its channels may not be aligned in time")
        self._starts_timed = False

    def read(self) -> Chunk | None:
        if chunk := self.timeline.take():
            return chunk
        soapy = self._soapy
        with driver_errors():
            got = self._device.readStream(self._stream, list(self.buffer), self.buffer.shape[1], timeoutUs=100_000)
            # SoapyUHD says STREAM_ERROR of a late start, and of a broken chain. A new start mends both.
            is_late = got.ret == soapy.SOAPY_SDR_TIME_ERROR or (
                got.ret == soapy.SOAPY_SDR_STREAM_ERROR and self._starts_timed
            )
            if is_late or (got.ret <= 0 and self._starts_timed and self.is_start_overdue):
                self.start_failed(for_good=not is_late)
                self._device.deactivateStream(self._stream)
                self._start()
                return self.delivered(0, None, then_gap=True)
        if got.ret >= 0:
            seconds = Fraction(got.timeNs, 10**9) if got.flags & soapy.SOAPY_SDR_HAS_TIME else None
            return self.delivered(got.ret, seconds, then_gap=bool(got.flags & soapy.SOAPY_SDR_END_ABRUPT))
        if got.ret in (soapy.SOAPY_SDR_TIMEOUT, soapy.SOAPY_SDR_OVERFLOW, soapy.SOAPY_SDR_CORRUPTION):
            return self.delivered(0, None, then_gap=got.ret != soapy.SOAPY_SDR_TIMEOUT)
        raise UserError(f"the radio's stream failed: {soapy.errToStr(got.ret)}")

    def close(self) -> None:
        """A radio that is unplugged cannot be stopped, and need not be."""
        optional(self._device.deactivateStream, self._stream)
        optional(self._device.closeStream, self._stream)
