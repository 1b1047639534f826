"""`covrx align`, from a recording to lines of TOML."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing

from receiver import progress
from receiver.align.acquisition import Alignment, acquire
from receiver.align.capture import Capture
from receiver.align.coarse import USUAL_SEARCH
from receiver.align.fine import FALSE_ALARM
from receiver.cell import Cell
from receiver.detection.kernels.jit import COMPILING, on_compile
from receiver.errors import UserError
from receiver.sources import Hints
from receiver.sources.recordings import open_recording

_SURE_DETECTIONS = 20


def align(cell: Cell, names: Sequence[str], hints: Hints, blocks: int, search_hz: float | None) -> str:
    with closing(open_recording(names, cell, hints)) as recording:
        recording.has_grid = False
        rate = cell.sample_rate or recording.tracks[0].sample_rate
        if search_hz is not None and not rate:
            raise UserError("--search-hz needs radio.sample_rate in the cell file")
        capture = Capture.read(recording, cell, blocks)
    symbol_rate = rate and rate / cell.radio.samples_per_symbol
    search = search_hz / symbol_rate if search_hz is not None and symbol_rate else USUAL_SEARCH
    with on_compile(lambda: progress.say(COMPILING)), progress.bar("Aligning") as update:
        if found := acquire(cell, capture.samples, search, update):
            return "\n".join([*_frame(capture, found), *_carrier(cell, found, symbol_rate), ""])
    raise UserError(
        f"none of this cell's preambles is in the first {capture.periods} periods: check the preambles,"
        " antennas, frame.period and radio.samples_per_symbol, or widen --search-hz"
    )


def _frame(capture: Capture, found: Alignment) -> Iterator[str]:
    cell, drift, step = capture.cell, found.drift, capture.cell.radio.samples_per_symbol
    drifts = abs(drift.value) > 4 * drift.error + 1e-7 * cell.period
    period = round(cell.period + drift.value, 6) if drifts and step > 1 else cell.period
    offset = (capture.index % period + found.start) % period
    if period - offset < 0.5 + 0.1 * (step - 1):  # just short of 0, which would cost the first block
        offset = 0

    yield (
        f"# {'Sure' if found.detections >= _SURE_DETECTIONS else 'Likely'}: {found.detections:,} detections in"
        f" {found.blocks} blocks, where noise would give {FALSE_ALARM * cell.devices * capture.periods:.2g}."
        f" The correlation peak is {found.contrast:.0f} standard deviations high."
    )
    if found.slack > step / 4:
        yield f"# The delays do not fill the window, so offsets up to {math.ceil(found.slack)} away fit as well."
    yield "# Devices are taken to keep the base station's timing."
    yield "[frame]"
    yield f"offset = {round(offset)}"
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
    scale, unit = (symbol_rate, "Hz") if symbol_rate else (cell.length, "cycles a preamble")
    (common, error), spread = (each * scale for each in found.frequency), found.frequency_spread * scale
    digits = max(3 - math.floor(math.log10(scale / cell.length)), 0)
    yield (
        f"# Common frequency offset: {common:+.{digits}f} ± {error:.{digits}f} {unit}."
        f" Devices lie up to {spread:.{digits}f} from it."
    )
    needed = abs(common) + spread
    if abs(common) > 4 * error + 0.05 * scale / cell.length and needed > cell.radio.max_frequency_offset * scale:
        setting = f", or raise radio.max_frequency_offset_hz to {math.ceil(needed)}" if symbol_rate else ""
        yield f"# Tune the radio that much {'higher' if common > 0 else 'lower'}{setting}."
