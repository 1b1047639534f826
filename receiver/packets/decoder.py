"""From a block and what its preambles said, to detections with payloads.

The likely devices are decoded together. Those that succeed are subtracted, and the detector looks again at what
is left, in which weak devices now stand out.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from receiver.arrays import Integers, Matrix
from receiver.cell import Cell
from receiver.cell.tables import CRC_BITS
from receiver.detection.clean.observation import Observation
from receiver.detection.detections import Detections
from receiver.detection.detector import Solved
from receiver.packets.turbo import Estimate, Turbo
from receiver.packets.waveforms import BurstShaper

_MOST_PASSES = 6
_LEAST_ODDS = 0.1  # of being active, from which a device is tried
_MOST_TRIED = 1.5  # devices for each symbol of a preamble, beyond which no channel could be estimated
_CRC_EVIDENCE = CRC_BITS * math.log(2)  # what a CRC that holds adds to a log-likelihood ratio
_TONE_TERMS = 3  # a tone was measured on the preambles alone, so its phase may run on with a slope and a bend


class PacketDecoder:
    """It keeps nothing of a block, so one can serve many threads."""

    def __init__(self, cell: Cell) -> None:
        self._cell, self._shaper = cell, BurstShaper(cell)

    def decode(self, block: Matrix, first: Solved, solve: Callable[[Observation], Solved]) -> Detections:
        """`first` is what the detector made of the block's preambles, and `solve` runs it on others."""
        seen, amplitude = first.task.observation, math.sqrt(first.found.noise_power)
        turbo = Turbo(self._cell, self._shaper, seen.from_cell(block) / amplitude, self._background(seen))
        solved, result = first, None
        for _ in range(_MOST_PASSES):
            if not len(tried := self._likely(solved.found, turbo)):
                break
            before, power = len(turbo.payloads), solved.fit.power[tried] / amplitude**2
            estimate = turbo.run(tried, solved.fit.places[tried], power.clip(1 / self._cell.length))
            result = estimate, amplitude * estimate.channels_of(block / amplitude)
            if len(turbo.payloads) == before:
                break
            terms, rows = np.flatnonzero(turbo.is_decoded[estimate.waveforms.owners]), len(seen.samples)
            rest = block[:rows] - estimate.terms[terms, :rows].T @ result[1][terms]
            rest -= rest.mean(axis=0) * self._cell.radio.remove_dc
            solved = solve(seen._replace(block=rest).cleaned())
        found = replace(first.found, payloads=[None] * len(first.found.devices))
        return self._with_decoded(found, turbo, *result) if result and turbo.payloads else found

    def _likely(self, found: Detections, turbo: Turbo) -> Integers:
        """Those that are declared, or nearly so at this block's load, and not yet decoded."""
        load = (len(found.devices) + 1) / (self._cell.devices + 2)
        is_likely = (found.evidence + math.log(load / (1 - load)) > math.log(_LEAST_ODDS)) | (found.margins >= 0)
        is_likely[list(turbo.payloads)] = is_likely[self._cell.decoys[self._cell.decoys < self._cell.devices]] = (
            False
        )
        likely = np.flatnonzero(is_likely)
        return np.sort(likely[np.argsort(-found.evidence[likely])[: math.ceil(_MOST_TRIED * self._cell.length)]])

    def _background(self, seen: Observation) -> Matrix:
        """DC, and the tones and the raised band that the detector found, which go on through the packets."""
        rows = np.arange(self._cell.block_rows)
        tones = [np.exp(2j * np.pi * each.at * rows) for each in seen.interferers if each.kind == "tone"]
        waveforms = [tone * rows**degree for tone in tones for degree in range(_TONE_TERMS)]
        waveforms += [np.ones(len(rows))] * self._cell.radio.remove_dc
        if seen.weights:
            cycles = np.fft.fftfreq(len(rows))
            is_raised = seen.weights.by_frequency[np.rint(cycles * len(seen.samples)).astype(int)] ** 2 < 0.5
            waveforms += list(np.exp(2j * np.pi * np.outer(cycles[is_raised], rows)))
        orthonormal = np.linalg.qr(np.array(waveforms, complex).reshape(-1, len(rows)).T)[0].T
        return orthonormal.astype(np.complex64)

    def _with_decoded(self, found: Detections, turbo: Turbo, estimate: Estimate, channels: Matrix) -> Detections:
        """A decoded device is declared, with the place, the level and the channel that its whole burst gives."""
        radio, waveforms, decoded = self._cell.radio, estimate.waveforms, turbo.devices[turbo.is_decoded]
        by_kind = np.zeros((len(turbo.devices), len(self._shaper.shares), channels.shape[1]), complex)
        by_kind[waveforms.owners, waveforms.kinds] = channels[: len(waveforms.owners)]
        by_kind, (delays, frequencies) = by_kind[turbo.is_decoded], turbo.places[turbo.is_decoded].T
        strongest = by_kind[np.arange(len(decoded)), np.linalg.norm(by_kind, axis=2).argmax(axis=1)]
        # A term's phase is 0 in the middle of the block, and a channel's at its start.
        strongest *= np.exp(-1j * np.pi * frequencies[:, None] * self._cell.block_length)
        power, devices = turbo.power[turbo.is_decoded], np.union1d(found.devices, decoded)

        def merged(old: Matrix, new: Matrix | float) -> Matrix:
            values = np.empty((len(devices), *old.shape[1:]), old.dtype)
            values[devices.searchsorted(found.devices)], values[devices.searchsorted(decoded)] = old, new
            return values

        best_delays, evidence, margins = found.best_delays.copy(), found.evidence.copy(), found.margins.copy()
        best_delays[decoded] = (delays + self._shaper.spread.mean_delay(by_kind)).clip(0, self._cell.max_delay)
        for ratios in evidence, margins:
            ratios[decoded] = ratios[decoded].clip(0) + _CRC_EVIDENCE
        powers = found._powers.copy()
        powers[decoded] = power * found.noise_power
        chances, hz = found.probabilities, found.frequency_offsets_hz
        return replace(
            found,
            devices=devices,
            delays=best_delays[devices],
            snr_db=merged(found.snr_db, 10 * np.log10(power)),
            scores=merged(found.scores, evidence[decoded]),
            probabilities=None if chances is None else merged(chances, 1.0),
            frequency_offsets_hz=None if hz is None else merged(hz, frequencies * radio.symbol_rate),
            channels=None if found.channels is None else merged(found.channels, strongest),
            payloads=[turbo.payloads.get(device) for device in devices.tolist()],
            evidence=evidence,
            margins=margins,
            best_delays=best_delays,
            _powers=powers,
        )
