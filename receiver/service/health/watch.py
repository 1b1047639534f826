"""Warnings of what persists from block to block: a faulty antenna, a signal that does not fit, deafness, drift."""

import math
import statistics
from collections import Counter, deque

import numpy as np

from receiver.cell import Cell
from receiver.detection.decide.diagnosis import Kind, Symptom
from receiver.detection.dictionary import left_by_dc_removal
from receiver.service.health.check import Check, Trouble
from receiver.service.health.offsets import FarDevices
from receiver.service.workers.job import Outcome

_EXAMINED = 8  # the last blocks that are weighed
_PERSISTS = 5  # of them
_DEAF_BLOCKS = 32  # of which three quarters must fall short, and under a quarter to end the trouble
_LEAST_BLOCKS = 10  # on which a stream that has ended is judged
_DRIFT_BLOCKS = 32
_DRIFT_SYMBOLS = 0.3
_FAILED_PACKETS = 20  # in a row, beyond what false alarms explain, on which a stream that goes on is judged
_QUIET_BLOCKS = 500  # after which a stream that goes on is judged on whether anything is found


def _set_or_raise(value: float) -> str:
    return "raise" if value else "set"


def _advice(cell: Cell) -> dict[Kind, str]:
    radio, follows = cell.radio, cell.settings.frame.follow
    find_offset = "" if follows else "find frame.offset with `covrx align`, set frame.follow = true, or "
    skew = "antennas that start apart look the same, and `covrx align` tells that"
    return {
        "dead": f"an antenna is dead: check its cable and its amplifier; {skew}",
        "clipped": "an antenna is clipping: lower its gain",
        "loud": f"an antenna has over 3 dB more gain or noise than the others, and is scaled down; {skew}",
        "weak": f"an antenna has over 3 dB less gain or noise than the others, and is scaled up; {skew}",
        "dc": "the samples have a strong DC offset: set radio.remove_dc = true",
        "delay": f"delays lie outside the window: {find_offset}raise max_delay"
        if radio.fractional_delay
        else "devices are late by parts of a symbol: set radio.fractional_delay = true",
        "frequency": "devices are off frequency: "
        + _set_or_raise(radio.max_frequency_offset_hz)
        + " radio.max_frequency_offset_hz",
        "echoes": f"devices come through multipath: {_set_or_raise(radio.delay_spread_us)} radio.delay_spread_us",
        "doppler": f"devices move, or drift in phase: {_set_or_raise(radio.max_doppler_hz)} radio.max_doppler_hz",
        "image": "strong devices have a mirror image, so the radio's I and Q are unequal: turn on its IQ"
        " correction, or tune beside the band and set radio.shift_hz",
        "level": "the level changes within blocks: turn off the radio's automatic gain control (AGC), or else look"
        " for an interferer that sends in bursts",
        "outside": f"the cell's preambles arrive outside the delay window: {find_offset}raise max_delay",
        "distortion": "a strong device's signal is distorted, which costs weak devices in its direction: lower its"
        " power or the radio's gain, and check that the radio's I and Q are sampled together",
        "foreign": "a signal is neither noise nor this cell's devices: look for interference, and check the"
        f" preambles{'' if follows else ' and frame.offset, which `covrx align` finds'}",
        "saturated": "blocks hold more than the cell can resolve, and most devices may be missed: if the load is"
        f" light, check {'' if follows else 'frame.offset and '}noise_power",
    }


class _Losses(Check):
    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self.blocks: Counter[str] = Counter()

    def add(self, outcome: Outcome) -> None:
        report = outcome.report
        status, before = report["status"], self.blocks[report["status"]]
        self.blocks[status] += report["count"]
        is_news = status not in ("ok", "unlocked")  # the follower tells of the lock
        if is_news and self.blocks[status].bit_length() > before.bit_length():  # ever more rarely
            self.warn("lost blocks", again=True, status=status, block=report["block"], total=self.blocks[status])


class _Breakdown(Check):
    def add(self, outcome: Outcome) -> None:
        if outcome.report.get("numerical_failure"):
            self.warn(
                "the method broke down numerically, so only strong devices were heard: check noise_power, or try"
                " another detector.method",
                block=outcome.report["block"],
            )


class _ConstantPreambles(Check):
    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self._devices = np.flatnonzero(left_by_dc_removal(cell) < 1)

    def add(self, outcome: Outcome) -> None:
        if len(self._devices):
            self.warn(
                "radio.remove_dc removes most of a preamble that is nearly constant, so its device is heard only"
                " if it is strong: give it another preamble, or turn remove_dc off",
                device=",".join(map(str, self._devices)),
            )


class _Symptoms(Check):
    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self._recent: deque[set[Symptom]] = deque(maxlen=_EXAMINED)
        self._persisting: set[Symptom] = set()

    def add(self, outcome: Outcome) -> None:
        if outcome.symptoms is not None:
            self._recent.append(outcome.symptoms)
            self._weigh(_PERSISTS)

    def finish(self) -> None:
        if len(self._recent) < _EXAMINED:
            self._weigh(len(self._recent) // 2 + 1)

    def _weigh(self, least: int) -> None:
        counts = Counter(symptom for symptoms in self._recent for symptom in symptoms)
        new = {symptom for symptom, count in counts.items() if count >= least} - self._persisting
        self._persisting = self._persisting & counts.keys() | new
        self.troubles = {*self._persisting}
        for kind in sorted({symptom.kind for symptom in new}):
            antennas = ",".join(map(str, sorted(m for each, m in new if each == kind and m is not None)))
            self.warn(_advice(self.cell)[kind], True, **({"antenna": antennas} if antennas else {}))


class _Deafness(Check):
    """The sensitivity is worse than the edge, or than many declared devices.

    The second shows what the first cannot: air that passes for noise, and so lowers every SNR alike.
    """

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self._recent: deque[tuple[float, bool]] = deque(maxlen=_DEAF_BLOCKS)  # each sensitivity, and if it is worse

    def add(self, outcome: Outcome) -> None:
        if (sensitivity_db := outcome.report.get("sensitivity_db")) is None:
            return
        detections = outcome.report.get("detections", [])
        # A site of a network is meant to hear other sites' devices faintly.
        weaker = 0 if outcome.weighed else sum(each["snr_db"] < sensitivity_db for each in detections)
        most = max(0.2 * len(detections), 3 + 2 * self.cell.detector.ceiling * self.cell.devices)
        self._recent.append((sensitivity_db, sensitivity_db > self.cell.edge_snr_db or weaker > most))
        self._weigh(_DEAF_BLOCKS)

    def finish(self) -> None:
        self._weigh(_LEAST_BLOCKS)

    def _weigh(self, least: int) -> None:
        if len(self._recent) < least:
            return
        levels_db, are_worse = zip(*self._recent, strict=True)
        figures = {"sensitivity_db": statistics.median_low(levels_db), "edge_snr_db": self.cell.edge_snr_db}
        if statistics.fmean(are_worse) >= (0.25 if self.holds else 0.75):
            self.warn(
                "devices at the cell's edge are too weak to be heard: mend what other warnings name, and"
                " look for interference; or else add antennas, lengthen the preambles or lighten the load",
                **figures,
            )
        else:
            self.clear("devices at the cell's edge are heard again", **figures)
        self.troubles = {("deaf", None)} if self.holds else set()


class _Drift(Check):
    is_per_stream = True

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self._delays: list[float] = []  # each block's mean
        self._first: tuple[float, float] | None = None  # the stream's first mean delay, and its variance

    def add(self, outcome: Outcome) -> None:
        if not self.cell.settings.frame.follow and (detections := outcome.report.get("detections")):
            self._delays.append(sum(each["delay"] for each in detections) / len(detections))
        if len(self._delays) < _DRIFT_BLOCKS:
            return
        mean, variance = statistics.fmean(self._delays), statistics.variance(self._delays) / len(self._delays)
        self._delays, self._first = [], self._first or (mean, variance)
        moved, middle = mean - self._first[0], self.cell.max_delay / 2
        is_outward = abs(mean - middle) > abs(self._first[0] - middle)
        if is_outward and abs(moved) > max(_DRIFT_SYMBOLS, 5 * math.sqrt(variance + self._first[1])):
            self.warn(
                "delays drift towards the window's edge: set frame.follow = true, or give the radio and the"
                " devices one clock",
                moved_symbols=round(moved, 2),
            )
        elif abs(moved) < _DRIFT_SYMBOLS / 2:
            self.clear()


class _NothingFound(Check):
    """A quiet cell and a misread stream look alike here, so the warning only points to what can tell them apart."""

    is_per_stream = True
    _blocks = _detections = 0

    def add(self, outcome: Outcome) -> None:
        if outcome.report["status"] in ("ok", "unlocked") and self._blocks < _QUIET_BLOCKS:
            self._blocks += outcome.report["count"]
            self._detections += len(outcome.report.get("detections", ()))
            if self._blocks >= _QUIET_BLOCKS:
                self.finish()

    def finish(self) -> None:
        expected = self.cell.detector.ceiling * self.cell.devices * self._blocks
        if self._blocks >= _LEAST_BLOCKS and self._detections <= expected + 4 * expected**0.5:
            self.warn(
                "no more devices are found than noise would give: if some did send, run `covrx align` on a"
                " recording. It finds frame.offset and radio.shift_hz, and tries I and Q swapped, another layout,"
                " datatype or antenna count, and antennas that start apart",
                blocks=self._blocks,
                detections=self._detections,
            )


class _NothingDecoded(Check):
    """Under a `[packet]` table that is not the devices', their preambles are found and every CRC fails."""

    _failed = _blocks = 0  # since a packet was last decoded

    def add(self, outcome: Outcome) -> None:
        if not self.cell.packet or (detections := outcome.report.get("detections")) is None:
            return
        self._failed, self._blocks = self._failed + len(detections), self._blocks + 1
        if any(each.get("payload") for each in detections):
            self._failed = self._blocks = 0
            self.clear("packets are decoded again")
        self._weigh(_FAILED_PACKETS)

    def finish(self) -> None:
        self._weigh(1)

    def _weigh(self, least: int) -> None:
        false_alarms = self.cell.detector.ceiling * self.cell.devices * self._blocks
        if self.cell.packet and self._failed >= least + 2 * false_alarms + 4 * false_alarms**0.5:
            self.warn(
                "devices are found, but none of their packets is decoded: check that they send packets, with the"
                " bytes, symbols and seed of the [packet] table, and that the load is not too high for it",
                **self.cell.packet.model_dump(),
            )


CHECKS = (_Breakdown, _ConstantPreambles, _Symptoms, FarDevices, _Deafness, _Drift, _NothingFound, _NothingDecoded)


class Watch:
    """Shows each outcome to every check: the usual ones, and the `others` that need more than the cell."""

    def __init__(self, cell: Cell, *others: Check) -> None:
        losses = _Losses(cell)
        self.blocks = losses.blocks  # so far, by status
        self._checks = [*others, losses, *(check(cell) for check in CHECKS)]
        self._stream = ""

    @property
    def troubles(self) -> set[Trouble]:
        """Those that still hold."""
        return {trouble for check in self._checks for trouble in check.troubles}

    def add(self, outcome: Outcome) -> None:
        is_new, self._stream = outcome.report["stream"] != self._stream, outcome.report["stream"]
        for i, check in enumerate(self._checks):
            if is_new and check.is_per_stream:
                check.finish()
                self._checks[i] = type(check)(check.cell)
            self._checks[i].add(outcome)

    def finish(self) -> None:
        for check in self._checks:
            check.finish()
