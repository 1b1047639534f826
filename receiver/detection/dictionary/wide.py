"""The dictionary of cheap crystals, whose offsets are too many to screen one by one."""

import math
import zlib

import numpy as np
from scipy import fft

from receiver.arrays import Integers, Matrix, Reals
from receiver.cell import Cell, pulse
from receiver.detection.clean.levels import Weights
from receiver.detection.dictionary.continuous import Shaped
from receiver.detection.dictionary.interface import Screen
from receiver.detection.kernels.algebra import PADDING
from receiver.detection.kernels.belief import DISTRUST, NEAR, Records
from receiver.detection.kernels.scan import Plan, look, scan
from receiver.detection.model.covariance import Covariance
from receiver.detection.model.residual import Residual

_WIDEST_BAND = 0.4  # cycles a symbol. At a band's edge, its matched filter keeps 85% of a device's energy
_MOST_BINS = 16  # A device whose frequency is told less exactly costs less to scan for, as a stranger.
_ANTENNAS_A_BEAM = 4  # More antennas hold more devices, of which one beam would show too few in a round.
_CHANCE = 1.0  # The margin on Marchenko and Pastur's edge, at which noise shows in about one band in 100.
_HEIGHT = 8.0  # About the most that one beam's noise gives a device anywhere in a band, over its mean.
_ANOTHER = 0.9  # Of a device, by which a fit must have grown for a second widening to find more.
_BUDGET = 2e6  # Points times antennas in the last scan, where some devices are known. It takes about 2 ms.


class WideOffsets(Shaped):
    """The range of frequencies is split into *bands*, each with a matched filter, and there into *bins*."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        radio, size = cell.radio, max(1 << (2 * cell.length - 1).bit_length(), 8)
        top = round(radio.max_frequency_offset * size)
        count = math.ceil(2 * radio.max_frequency_offset / _WIDEST_BAND)
        edges = np.unique(np.linspace(-top, top + 1, count + 1).round().astype(np.int64))
        order = np.array([int(f"{k:0{size.bit_length() - 2}b}"[::-1], 2) for k in range(size // 2)])
        turns, parts = np.exp(2j * np.pi * np.arange(size) / size).astype(np.complex64), len(self._parts)
        delays = parts * (cell.max_delay + 1)
        self.plan = Plan(np.ascontiguousarray(cell.preambles, np.complex64), turns, order, edges, parts, delays)
        self.origin, self.steps = np.array([self._parts[0], 0]), np.array([1 / parts, 1 / size])
        self.bounds = np.array([[0, -top], [delays - 1, top]])

        # Each filter takes two cycles a symbol of W's spectrum around its band, which gives two outputs a symbol.
        self._symbols, rows = cell.block_length, radio.rows_per_symbol
        span = fft.next_fast_len(cell.block_length + pulse.reach(radio.rolloff), real=True)
        # In one row a symbol, a pulse has passed the cell's matched filter too, and lies halfway to its centre.
        centres = (edges[:-1, None] + edges[1:, None] - 1) / (2 * size)
        centres /= 2 if rows == 1 and radio.samples_per_symbol > 1 else 1
        lowest = np.round(centres * span).astype(int) - span
        taken = lowest + (np.arange(2 * span) - lowest) % (2 * span)
        gains = 2 * (pulse.spectrum(taken / span - centres, radio.rolloff) / rows) ** (1 if rows == 1 else 0.5)
        self._gains = (gains * np.exp(2j * np.pi * taken / span * self._parts[0])).astype(np.complex64)[:, :, None]
        self._size, self._taken = rows * span, taken % (rows * span)
        centred = self.atoms(np.arange(cell.devices), np.tile([self._parts[-1], 0], (cell.devices, 1)))
        self.energy = (np.abs(centred.astype(complex)) ** 2).sum(axis=1)

    def filtered(self, w: Matrix) -> Matrix:
        """(bands, parts of a symbol, columns): the outputs of the bands' matched filters."""
        spectra = fft.fft(w.astype(np.complex64, copy=False), self._size, axis=0)[self._taken] * self._gains
        outputs: Matrix = fft.ifft(spectra, axis=1, overwrite_x=True)
        return outputs[:, : 2 * self._symbols : 2 // self.plan.parts]

    def favour(self, told: Records) -> Reals:
        """(devices, 1): that of a point near the place that is told, over that of any other."""
        sizes = np.diff(self.windows(told), axis=1)[:, 0] + 1
        return np.asarray(np.log1p(np.prod((np.diff(self.bounds, axis=0) + 1) / sizes, axis=1) / DISTRUST))[:, None]

    def windows(self, told: Records) -> Integers:
        """(devices, first and last, delay and bin): the points that are near the place that is told."""
        ends = told["place"][:, None] + NEAR * told["width"][:, None] * [[-1], [1]]
        return np.asarray(((ends - self.origin) / self.steps).round().clip(*self.bounds), np.int64)

    def screen_of(self, told: Records, favour: Reals) -> Screen:
        return WideScreen(self, told, favour)

    def among_atoms(self, covariance: Covariance, weights: Weights | None = None) -> Covariance:
        """The screen has a level of its own for each band, so only weights narrow the law."""
        return self._under(covariance, weights)

    def strongest(self, unit: Matrix) -> tuple[int, Reals, float]:
        """The device and the point that explain the most of a waveform of unit energy, and that share."""
        shares, places = self.peaks(self.filtered(unit[:, None]))
        return int(device := shares.argmax()), places[device], float(shares[device])

    def peaks(self, bands: Matrix) -> tuple[Reals, Reals]:
        """The most energy that each device explains of these filters' outputs, and the point at which it does."""
        heard, columns, every = _flat(bands), bands.shape[2], np.arange(len(self.energy))
        points = scan(self.plan, heard, columns, np.arange(len(heard)), every)
        energies, _ = look(self.plan, heard, columns, every, _only(points))
        return energies / self.energy, self.origin + self.steps * points


class WideScreen(Screen):
    """A device whose frequency is told is looked for near it. The others, the *strangers*, need a *scan*.

    In each round they are scanned for in the bands that show something, and only in the strongest beams. Each
    device keeps the best point that any scan has given it, its *nominee*, at which all the antennas then count.
    """

    # Of the last residual.
    _heard: Matrix
    _columns: int
    _near: tuple[Reals, Integers]  # each known device's most energy near its place, and that point

    def __init__(self, dictionary: WideOffsets, told: Records, favour: Reals) -> None:
        self._wide, self._plan, windows = dictionary, dictionary.plan, dictionary.windows(told)
        is_known = (windows[:, 1, 1] - windows[:, 0, 1] < _MOST_BINS) & (told["width"][:, 1] < np.inf)
        self._known, self._strangers = np.flatnonzero(is_known), np.flatnonzero(~is_known)
        self._windows, self._favour = windows[is_known], favour[is_known, 0] if len(favour) else np.zeros(0)
        self._nominees, self._energies = np.zeros((len(told), 2), np.int64), np.full(len(told), -1.0)
        self._widened_at = math.inf  # tr(Σ⁻¹), which each device in Σ lowers by about 1
        self._w: Matrix | None = None

    def best(self, residual: Residual, inverse: Matrix | None, scale: float) -> tuple[Reals, Reals]:
        if residual.w is not self._w:
            self._listen(residual)
            self._scan_beams(self._strangers)
        energies, points, known = self._energies.copy(), self._nominees.copy(), self._known
        units, (near, there) = self._wide.energy * residual.mean_inverse / scale, self._near
        is_better = near + self.weight(residual) * self._favour * units[known] > energies[known]
        energies[known[is_better]], points[known[is_better]] = near[is_better], there[is_better]
        places = self._wide.origin + self._wide.steps * points
        units *= self.raised(places)
        ratios = np.where(energies < 0, residual.mean, energies / units)
        return ratios, places

    def raised(self, places: Reals) -> Reals:
        bands = self._plan.edges[1:-1].searchsorted(places[:, 1] / self._wide.steps[1], "right")
        return np.asarray(self._raised[bands])

    def widen(self, residual: Residual) -> bool:
        """Strangers get all the antennas. The known get a scan too if something is left over, as they may move."""
        if residual.trace > self._widened_at - _ANOTHER:
            return False
        if residual.w is not self._w:
            self._listen(residual)
        self._widened_at, turn = residual.trace, self._strangers
        self._near = look(self._plan, self._heard, self._columns, self._known, self._windows)
        self._scan_beams(self._known)
        room = max(int(_BUDGET / (len(self._wide.points) * self._columns)), PADDING)  # fewer would fill no Lanes
        if len(self._known) and len(turn) > room:
            # The block's own samples say whose turn it is, so that a replay gives the same.
            turn = np.roll(turn, zlib.crc32(residual.w[0].tobytes()))
            turn, self.unsearched = turn[:room], turn[room:]
        if len(turn):
            every = np.arange(len(self._heard))
            self._nominate(turn, scan(self._plan, self._heard, self._columns, every, turn))
        return True

    def _listen(self, residual: Residual) -> None:
        """Filter a new residual, find its beams, and look again at each device's points."""
        windows = self._windows if self._w is None else _only(self._near[1])
        self._w, self._columns, bands = residual.w, residual.w.shape[1], self._wide.filtered(residual.w)
        self._heard, symbols = _flat(bands), bands[:, :: self._plan.parts]
        values, vectors = np.linalg.eigh(symbols.conj().swapaxes(1, 2) @ symbols)
        noise = float(residual.gram.trace().real) / (residual.antennas * residual.free_rows)
        edge = (math.sqrt(symbols.shape[1]) + math.sqrt(residual.antennas) + _CHANCE) ** 2
        counts = np.count_nonzero(values > noise * edge, axis=1)
        beams = max(min(counts.max(), self._columns // _ANTENNAS_A_BEAM), 1)
        self._bands, self._showing, self._beams = bands, np.flatnonzero(counts), vectors[:, :, -beams:]
        # Devices that are not yet fitted raise the ratios of all the silent ones in their band, and in their beam.
        peaks = values.sum(axis=1) + _HEIGHT * values[:, -1]
        self._raised = np.maximum(peaks / (noise * (residual.antennas * symbols.shape[1] + _HEIGHT * edge)), 1)
        self._near = look(self._plan, self._heard, self._columns, self._known, windows)
        if len(nominated := np.flatnonzero(self._energies >= 0)):
            self._energies[:] = -1
            self._nominate(nominated, self._nominees[nominated])

    def _scan_beams(self, devices: Integers) -> None:
        if len(self._showing) and len(devices):
            heard = _flat(self._bands @ self._beams)
            self._nominate(devices, scan(self._plan, heard, self._beams.shape[2], self._showing, devices))

    def _nominate(self, devices: Integers, points: Integers) -> None:
        energies, _ = look(self._plan, self._heard, self._columns, devices, _only(points))
        is_better = energies > self._energies[devices]
        better = devices[is_better]
        self._energies[better], self._nominees[better] = energies[is_better], points[is_better]


def _flat(bands: Matrix) -> Matrix:
    """As the kernels read them."""
    flat = np.zeros((len(bands), bands[0].size + PADDING), np.complex64)
    flat[:, :-PADDING] = bands.reshape(len(bands), -1)
    return flat


def _only(points: Integers) -> Integers:
    """Windows of one point each."""
    return points[:, None].repeat(2, axis=1)
