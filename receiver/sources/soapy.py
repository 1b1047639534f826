"""Any radio with a SoapySDR driver."""

from fractions import Fraction

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.framing import Chunk
from receiver.sources.radio import START_LEAD_S, RadioSource, binding, driver_errors
from receiver.sources.timeline import check_rate


class SoapySource(RadioSource):
    def __init__(self, given: str, cell: Cell) -> None:
        super().__init__(given, cell)
        if "driver=" not in self.arguments:  # or SoapySDR would have every driver search, some on the network
            raise UserError("name the radio's driver, as in soapy:driver=lime")
        self._soapy = soapy = binding("SoapySDR", "python3-soapysdr")
        rx = soapy.SOAPY_SDR_RX
        with driver_errors():
            self._device = device = soapy.Device(self.arguments)
            self.check_channels(device.getNumChannels(rx))
            for key, choose in [("clock", device.setClockSource), ("time", device.setTimeSource)]:
                if key in self.settings:
                    choose(self.settings[key])
            for channel in self.channels:
                for value, choose in [
                    (cell.sample_rate, device.setSampleRate),
                    (self.frequency, device.setFrequency),
                    (self.gain, device.setGain),
                    (self.settings.get("antenna"), device.setAntenna),
                ]:
                    if value is not None:
                        choose(rx, channel, value)
                self.rate = device.getSampleRate(rx, channel)
                check_rate(self.rate, cell.sample_rate, "the radio's")
            self._stream = device.setupStream(rx, soapy.SOAPY_SDR_CF32, self.channels)
            if device.hasHardwareTime():
                start_ns = device.getHardwareTime() + round(START_LEAD_S * 1e9)
                status = device.activateStream(self._stream, soapy.SOAPY_SDR_HAS_TIME, start_ns)
            elif self.settings["grid"] == "clock":
                raise UserError("this radio has no clock: leave out grid=clock")
            else:
                status = device.activateStream(self._stream)
        if status:
            raise UserError(f"the radio did not start its stream: {soapy.errToStr(status)}")

    def read(self) -> Chunk | None:
        if chunk := self.timeline.take():
            return chunk
        soapy = self._soapy
        with driver_errors():
            got = self._device.readStream(self._stream, list(self.buffer), self.buffer.shape[1], timeoutUs=100_000)
        if got.ret >= 0:
            seconds = Fraction(got.timeNs, 10**9) if got.flags & soapy.SOAPY_SDR_HAS_TIME else None
            return self.delivered(got.ret, seconds, then_gap=bool(got.flags & soapy.SOAPY_SDR_END_ABRUPT))
        if got.ret in (soapy.SOAPY_SDR_TIMEOUT, soapy.SOAPY_SDR_OVERFLOW, soapy.SOAPY_SDR_CORRUPTION):
            return self.delivered(0, None, then_gap=got.ret != soapy.SOAPY_SDR_TIMEOUT)
        raise UserError(f"the radio's stream failed: {soapy.errToStr(got.ret)}")

    def close(self) -> None:
        self._device.deactivateStream(self._stream)
        self._device.closeStream(self._stream)
