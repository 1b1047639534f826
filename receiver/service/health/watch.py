"""Warnings of what persists from block to block: a faulty antenna, a signal that does not fit, deafness, drift."""

import math
import statistics
from collections import Counter, deque

import structlog

from receiver.cell import Cell
from receiver.detection.decide.diagnosis import Kind, Symptom
from receiver.wire.report import Report

_EXAMINED = 8  # the last blocks that are weighed
_PERSISTS = 5  # of them
_DEAF_BLOCKS = 32  # of which three quarters must fall short, and under a quarter to end the trouble
_LEAST_DEAF_BLOCKS = 10  # on which a stream that has ended is judged
_DRIFT_BLOCKS = 32
_DRIFT_SYMBOLS = 0.3

Trouble = tuple[str, int | None]  # its kind, and its antenna if it has one

events = structlog.get_logger()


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
        "foreign": f"a signal is neither noise nor this cell's devices: {find_offset}check the preambles and look"
        " for interference",
        "saturated": "blocks hold more than the cell can resolve, and most devices may be missed: if the load is"
        f" light, check {'' if follows else 'frame.offset and '}noise_power",
    }


class Watch:
    """Warns once of each trouble, and again only after it has gone and come back."""

    def __init__(self, cell: Cell) -> None:
        self._advice, self._max_delay = _advice(cell), cell.max_delay
        self._has_fixed_grid = not cell.settings.frame.follow
        self._recent: deque[set[Symptom]] = deque(maxlen=_EXAMINED)
        self._symptoms: set[Symptom] = set()  # those that persist
        self._edge_db, self._is_deaf = cell.edge_snr_db, False
        self._sensitivities_db: deque[float] = deque(maxlen=_DEAF_BLOCKS)
        self._falls_short: deque[bool] = deque(maxlen=_DEAF_BLOCKS)
        self._most_false_alarms = 3 + 2 * cell.detector.ceiling * cell.devices
        self._stream = ""
        self._delays: list[float] = []  # each block's mean
        self._first: tuple[float, float] | None = None  # the stream's first mean delay, and its variance
        self._is_drifting = self._has_failed = False

    @property
    def troubles(self) -> set[Trouble]:
        """Those that still hold."""
        return {*self._symptoms, *([("deaf", None)] if self._is_deaf else [])}

    def add(self, report: Report, symptoms: set[Symptom] | None) -> None:
        if report.get("numerical_failure") and not self._has_failed:
            self._has_failed = True
            events.warning(
                "the method broke down numerically, so only strong devices were heard: check noise_power, or try"
                " another detector.method",
                block=report["block"],
            )
        if symptoms is not None:
            self._recent.append(symptoms)
            self._warn(_PERSISTS)
        if "sensitivity_db" in report:
            self._sensitivities_db.append(report["sensitivity_db"])
            self._falls_short.append(self._is_short_of_its_devices(report))
            if len(self._sensitivities_db) == _DEAF_BLOCKS:
                self._weigh_sensitivity()
        if report["stream"] != self._stream:
            self._stream, self._delays, self._first, self._is_drifting = report["stream"], [], None, False
        if self._has_fixed_grid and (detections := report.get("detections")):
            self._delays.append(sum(each["delay"] for each in detections) / len(detections))
            if len(self._delays) == _DRIFT_BLOCKS:
                self._weigh_drift()

    def finish(self) -> None:
        """A stream of a few blocks is judged on those."""
        if len(self._recent) < _EXAMINED:
            self._warn(len(self._recent) // 2 + 1)
        if len(self._sensitivities_db) >= _LEAST_DEAF_BLOCKS:
            self._weigh_sensitivity()

    def _warn(self, least: int) -> None:
        counts = Counter(symptom for symptoms in self._recent for symptom in symptoms)
        new = {symptom for symptom, count in counts.items() if count >= least} - self._symptoms
        self._symptoms = self._symptoms & counts.keys() | new
        for kind in sorted({symptom.kind for symptom in new}):
            antennas = sorted(m for each, m in new if each == kind and m is not None)
            events.warning(self._advice[kind], **({"antenna": ",".join(map(str, antennas))} if antennas else {}))

    def _is_short_of_its_devices(self, report: Report) -> bool:
        """The sensitivity is worse than the edge, or than many declared devices.

        The second shows what the first cannot: air that passes for noise, and so lowers every SNR alike.
        """
        sensitivity_db, detections = report["sensitivity_db"], report.get("detections", [])
        weaker = sum(each["snr_db"] < sensitivity_db for each in detections)
        return sensitivity_db > self._edge_db or weaker > max(0.2 * len(detections), self._most_false_alarms)

    def _weigh_sensitivity(self) -> None:
        worse = statistics.fmean(self._falls_short)
        was_deaf, self._is_deaf = self._is_deaf, worse >= (0.25 if self._is_deaf else 0.75)
        if self._is_deaf != was_deaf:
            figures = {
                "sensitivity_db": statistics.median_low(self._sensitivities_db),
                "edge_snr_db": self._edge_db,
            }
            if was_deaf:
                events.info("devices at the cell's edge are heard again", **figures)
            else:
                events.warning(
                    "devices at the cell's edge are too weak to be heard: mend what other warnings name, and"
                    " look for interference; or else add antennas, lengthen the preambles or lighten the load",
                    **figures,
                )

    def _weigh_drift(self) -> None:
        mean, variance = statistics.fmean(self._delays), statistics.variance(self._delays) / len(self._delays)
        self._delays, self._first = [], self._first or (mean, variance)
        moved = mean - self._first[0]
        is_outward = abs(mean - self._max_delay / 2) > abs(self._first[0] - self._max_delay / 2)
        if is_outward and abs(moved) > max(_DRIFT_SYMBOLS, 5 * math.sqrt(variance + self._first[1])):
            if not self._is_drifting:
                events.warning(
                    "delays drift towards the window's edge: set frame.follow = true, or give the radio and the"
                    " devices one clock",
                    moved_symbols=round(moved, 2),
                )
            self._is_drifting = True
        elif abs(moved) < _DRIFT_SYMBOLS / 2:
            self._is_drifting = False
