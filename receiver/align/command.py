"""`covrx align`, from a recording to lines of TOML."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from receiver import progress
from receiver.align import skew
from receiver.align.acquisition import Alignment, acquire
from receiver.align.capture import Capture
from receiver.align.finder import Finder, finder_of
from receiver.align.fine import FALSE_ALARM
from receiver.align.mistakes import Diagnosis, Reading, diagnose
from receiver.cell import Cell
from receiver.cell.prach import ALIKE
from receiver.detection import COMPILING, on_compile
from receiver.errors import UserError
from receiver.framing import Chunk
from receiver.sources import Hints
from receiver.sources.corrections import Correction
from receiver.sources.recordings.plausibility import DatatypeError


def align(cell: Cell, names: Sequence[str], hints: Hints, blocks: int, search_hz: float | None) -> str:
    """Raises `UserError` if the recording is misread, with the setting that mends it."""
    if len(cell.schedule.starts) > 1:
        raise UserError(f"this cell cannot be aligned: {ALIKE}")
    finder, reading = finder_of(cell), Reading(names, cell, hints, blocks)
    with on_compile(lambda: progress.say(COMPILING)):
        try:
            capture, rate = reading.capture()
        except DatatypeError:
            _refuse_mistake(reading, None, None, None)
            raise
        if search_hz is not None and not rate:
            raise UserError("--search-hz needs radio.sample_rate in the cell file")
        symbol_rate = rate and rate / cell.radio.samples_per_symbol
        search = search_hz / symbol_rate if search_hz is not None and symbol_rate else None
        with progress.bar("Aligning") as update:
            found = acquire(cell, capture.samples, search, update)
        skews = skew.measure(capture)
        _refuse_skew(capture, hints, skews, search)
        if not found or found.detections < finder.sure_detections:
            _refuse_mistake(reading, capture, found, search)
    if not found:
        raise UserError(finder.not_found.format(periods=capture.periods))
    frame = _frame(finder, capture, found)
    return "\n".join([*frame, *_carrier(cell, found, symbol_rate), *_unmeasured(skews), ""])


def _refuse_mistake(
    reading: Reading, capture: Capture | None, found: Alignment | None, search: float | None
) -> None:
    with progress.bar("Trying the usual mistakes") as update:
        diagnosis = diagnose(reading, capture, search, update)
    if diagnosis and diagnosis.found.detections > 2 * (found.detections if found else 0):
        raise _refusal(diagnosis)


def _refuse_skew(capture: Capture, hints: Hints, skews: Sequence[int | None], search: float | None) -> None:
    """A skew of under half a symbol does little harm, and one that leads to no device is not the whole story."""
    cell, known = capture.cell, [each for each in skews if each is not None]
    if 2 * max(known, default=0) < cell.radio.samples_per_symbol:
        return
    measured = [max(known, key=known.count) if each is None else each for each in skews]
    chunk = Correction(cell.antennas, skew=measured).apply(Chunk("", capture.index, capture.samples))
    if found := acquire(cell, chunk.samples, search):
        total = [new + old for new, old in zip(measured, hints.skew or [0] * cell.antennas, strict=True)]
        mistake = f"the antennas start apart, and are not aligned in time: give --skew {','.join(map(str, total))}"
        if unknown := ", ".join(str(antenna) for antenna, each in enumerate(skews) if each is None):
            mistake += f" (a guess for antenna {unknown}, whose skew could not be measured: --blocks reads more)"
        raise _refusal(Diagnosis(mistake, replace(capture, index=chunk.index), found))


def _refusal(diagnosis: Diagnosis) -> UserError:
    mistake, capture, found = diagnosis
    radio = capture.cell.radio
    return UserError(
        f"{mistake.format(shift_hz=radio.shift_hz + found.frequency.value * radio.symbol_rate)}."
        f" That gives {found.detections:,} detections in {found.blocks} blocks,"
        f" at frame.offset = {_offset(capture, found, capture.cell.period)}"
    )


def _unmeasured(skews: Sequence[int | None]) -> Iterator[str]:
    unmeasured = [str(antenna) for antenna, each in enumerate(skews) if each is None]
    if 0 < len(unmeasured) < len(skews):
        yield f"# Antennas that share no clear signal with the others: {', '.join(unmeasured)}."
        yield "# They are weak or dead, or start far from the others, or too little was read to tell: see --blocks."


def _offset(capture: Capture, found: Alignment, period: float) -> int:
    offset = (capture.index % period + found.start) % period
    is_just_short = period - offset < 0.5 + 0.1 * (capture.cell.radio.samples_per_symbol - 1)
    return 0 if is_just_short else round(offset)  # an offset just short of 0 would cost the first block


def _frame(finder: Finder, capture: Capture, found: Alignment) -> Iterator[str]:
    cell, drift, step = capture.cell, found.drift, capture.cell.radio.samples_per_symbol
    drifts = abs(drift.value) > 4 * drift.error + 1e-7 * cell.period
    period = round(cell.period + drift.value, 6) if drifts and step > 1 else cell.period
    period = period if round(period) == round(cell.period) else cell.period  # or the fingerprint would change
    trust = "Sure" if found.detections >= finder.sure_detections else "Likely"
    yield (
        f"# {trust}: {found.detections:,} detections in"
        f" {found.blocks} blocks, where noise would give {FALSE_ALARM * cell.devices * capture.periods:.2g}."
        f" The correlation peak is {found.contrast:.0f} standard deviations high."
    )
    if found.slack > step / 4:
        yield f"# The delays do not fill the window, so offsets up to {math.ceil(found.slack)} away fit as well."
    yield "# Devices are taken to keep the base station's timing."
    yield "[frame]"
    yield f"offset = {_offset(capture, found, period)}"
    ppm, error = (1e6 * each / cell.period for each in drift)
    if math.isinf(error):
        yield "# Clock drift: too few blocks to tell."
    elif not drifts:
        yield f"# Clock drift: {ppm:+.1f} ± {error:.1f} ppm, which is none that can be seen."
    else:
        yield (
            f"# Clock drift: {ppm:+.1f} ± {error:.1f} ppm, a symbol every {step / abs(drift.value):,.0f} blocks."
            " Set follow = true, or lock the radio to the clock that times the devices."
        )
        if period != cell.period:
            yield f"period = {period}  # follows that drift, for as long as it holds"


def _carrier(cell: Cell, found: Alignment, symbol_rate: float | None) -> Iterator[str]:
    scale, unit = (symbol_rate, "Hz") if symbol_rate else (cell.duration, "cycles a preamble")
    (common, error), spread = (each * scale for each in found.frequency), found.frequency_spread * scale
    digits = max(3 - math.floor(math.log10(scale / cell.duration)), 0)
    yield (
        f"# Common frequency offset: {common:+.{digits}f} ± {error:.{digits}f} {unit}."
        f" Devices lie up to {spread:.{digits}f} from it."
    )
    needed = abs(common) + spread
    if abs(common) > 4 * error + 0.05 * scale / cell.duration and needed > cell.radio.max_frequency_offset * scale:
        setting = f", or set radio.shift_hz = {cell.radio.shift_hz + common:.{digits}f}" if symbol_rate else ""
        setting += f", or raise radio.max_frequency_offset_hz to {math.ceil(needed)}" if symbol_rate else ""
        yield f"# Tune the radio that much {'higher' if common > 0 else 'lower'}{setting}."
