"""The random-access channel, with unrestricted sets.

5G NR's is in 3GPP TS 38.211, sections 5.3.2 and 6.3.3, and LTE's in TS 36.211, section 5.7.
"""

import math
import re
from collections.abc import Mapping
from fractions import Fraction
from functools import cached_property
from itertools import pairwise, product
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator, model_validator

from receiver.cell.tables import Settings, Table
from receiver.errors import UserError

PREAMBLES = 64
FALSE_ALARM = 1e-3 / PREAMBLES  # the standard lets 1 occasion in 1,000 declare anything on noise alone
ALIKE = "a period's several occasions look alike, so set frame.offset from the base station's timing"
_EDGE_DB = 25  # an edge device's energy over the noise, in a block and all antennas: about what fading requires
_DELAY_SPREAD_US, _DOPPLER_HZ = 0.3, 100.0  # allowed for by default: those of the standard's fading tests
_SPREADS_IN_A_ZONE = 24  # at least, so that the default's echoes end well short of the next preamble
_BASIC_RATE = 30_720_000  # samples a second, in which the standard counts time
_HALF_SUBFRAME = 15_360  # samples at the basic rate
_SYMBOL = 2192  # samples at the basic rate, of an OFDM symbol at 15 kHz with its own prefix
_EXTRA = 16  # samples at the basic rate, which the first symbol of each half subframe has more
_SLOT = 14  # OFDM symbols


class Format(NamedTuple):
    repetitions: int
    prefix: int  # samples at the basic rate; of a short format, at 15 kHz
    spacing_hz: int | None = None  # a short format takes the cell's
    symbols: int = 0  # of a slot, that an occasion of a short format takes
    last_prefix: int | None = None  # in a mixed format, of a slot's last occasion


FORMATS = {
    "0": Format(1, 3168, 1250),
    "1": Format(2, 21024, 1250),
    "2": Format(4, 4688, 1250),
    "3": Format(4, 3168, 5000),
    "A1": Format(2, 288, symbols=2),
    "A2": Format(4, 576, symbols=4),
    "A3": Format(6, 864, symbols=6),
    "B1": Format(2, 216, symbols=2),
    "B2": Format(4, 360, symbols=4),
    "B3": Format(6, 504, symbols=6),
    "B4": Format(12, 936, symbols=12),
    "C0": Format(1, 1240, symbols=2),
    "C2": Format(4, 2048, symbols=6),
    "A1/B1": Format(2, 288, symbols=2, last_prefix=216),
    "A2/B2": Format(4, 576, symbols=4, last_prefix=360),
    "A3/B3": Format(6, 864, symbols=6, last_prefix=504),
    "LTE0": Format(1, 3168, 1250),
    "LTE1": Format(1, 21024, 1250),
    "LTE2": Format(2, 6240, 1250),
    "LTE3": Format(2, 21024, 1250),
    "LTE4": Format(1, 448, 7500),
}

# Ncs for each zero-correlation zone, by a format's own spacing.
_SHIFTS = {
    1250: (0, 13, 15, 18, 22, 26, 32, 38, 46, 59, 76, 93, 119, 167, 279, 419),
    5000: (0, 13, 26, 33, 38, 41, 49, 55, 64, 76, 93, 119, 139, 209, 279, 419),
    7500: (2, 4, 6, 8, 10, 12, 15),
    None: (0, 2, 4, 6, 8, 10, 12, 13, 15, 17, 19, 23, 27, 34, 46, 69),
}

# The long root u at each even logical index. The next index has 839 - u.
_LONG_ROOTS = """
    129 140 120 210 168 84 105 93 70 60 2 1 56 112 148 80 42 40 35 73 146 31 28 30 27 29 24 48 68 74 178 136 86
    78 43 39 20 21 95 202 190 181 137 125 151 217 128 142 122 203 118 110 89 103 61 55 15 14 12 23 34 37 46 207
    179 145 130 223 228 227 132 133 143 135 161 201 173 106 83 91 66 53 10 9 7 8 16 47 64 57 104 101 108 208 184
    197 191 121 141 149 216 218 152 144 134 138 199 162 176 119 158 164 174 171 170 87 169 88 107 81 82 100 98
    71 59 65 50 49 26 17 13 6 5 33 51 75 99 96 97 166 172 175 187 163 185 200 114 189 115 194 195 192 182 157
    156 211 154 123 139 212 153 213 215 150 225 224 221 220 127 147 124 193 205 206 116 160 186 167 79 85 77 92
    58 62 69 54 36 32 25 18 11 4 3 19 22 41 38 44 52 45 63 67 72 76 94 102 90 109 165 111 209 204 117 188 159
    198 113 183 180 177 196 155 214 126 131 219 222 226 230 232 262 252 418 416 413 411 376 395 283 285 379 390
    363 384 388 386 361 387 360 310 354 328 315 337 349 335 324 323 320 334 359 295 385 292 291 381 399 380 397
    369 377 410 407 281 414 247 277 271 272 264 259 237 239 244 243 275 278 250 246 417 248 394 393 370 365 300
    299 364 362 298 312 313 314 353 352 343 327 350 326 319 332 333 348 347 322 330 338 341 340 342 301 366 401
    371 408 375 249 269 238 234 257 273 255 254 245 251 412 372 282 403 396 392 391 382 389 294 297 311 344 345
    318 331 325 321 346 339 351 306 289 400 378 374 415 270 241 231 260 268 276 409 398 290 304 308 358 316 293
    288 284 368 253 256 263 242 274 402 383 357 329 317 307 286 287 266 261 236 303 356 355 405 404 406 235 267
    302 309 265 233 367 296 336 305 373 280 279 419 240 258 229
"""


class Prach(Table):
    """`[preambles]`, where `kind = "prach"`."""

    kind: Literal["prach"]
    format: str
    root_index: Annotated[int, Field(ge=0)]
    zero_correlation_zone: Annotated[int, Field(ge=0, le=15)]
    subcarrier_spacing_khz: float | None = None
    start_symbol: Annotated[int, Field(ge=0, lt=_SLOT)] | None = None  # None: no prefix is lengthened
    occasions: Annotated[int, Field(ge=1, le=_SLOT // 2)] = 1  # in a slot
    slots: Annotated[tuple[Annotated[int, Field(ge=0, lt=1280)], ...], Field(strict=False, min_length=1)] = (0,)
    restricted_set: Literal["unrestricted"] = "unrestricted"

    @model_validator(mode="before")
    @classmethod
    def _is_unrestricted(cls, keys: dict[str, Any]) -> dict[str, Any]:
        """Under any of the names that base stations give it."""
        for key, value in keys.items():
            if ("restricted" in key or "high_speed" in key) and value and value != "unrestricted":
                raise ValueError(
                    f"preambles.{key}: restricted sets, for high speeds, are not supported:"
                    " set the base station to the unrestricted set, and remove the key"
                )
        return keys

    @field_validator("format", mode="before")
    @classmethod
    def _is_a_format(cls, value: object) -> str:
        """Also as "lte-2" or "A1_B1"."""
        names = {name.replace("/", ""): name for name in FORMATS}
        if not (name := names.get(re.sub(r"(?<=\w)[ /_-]", "", str(value).upper()))):
            raise ValueError(f"preambles.format = {value!r:.40}: choose from {', '.join(FORMATS)}")
        return name

    @model_validator(mode="after")
    def _fits_its_format(self) -> Self:
        own, given = FORMATS[self.format].spacing_hz, self.subcarrier_spacing_khz
        if own is None and given not in (15, 30, 60, 120):
            raise ValueError(f"format {self.format} needs preambles.subcarrier_spacing_khz: 15, 30, 60 or 120")
        if own and given not in (None, own / 1000):
            raise ValueError(
                f"format {self.format} has its own spacing, {own / 1000:g} kHz:"
                " remove preambles.subcarrier_spacing_khz"
            )
        if self.root_index > self.length - 2:
            raise ValueError(f"preambles.root_index must be at most {self.length - 2} in format {self.format}")
        if self.zero_correlation_zone > (most := len(_SHIFTS[own]) - 1):
            raise ValueError(f"preambles.zero_correlation_zone must be at most {most} in format {self.format}")
        return self

    @model_validator(mode="after")
    def _fits_its_slots(self) -> Self:
        form, table = FORMATS[self.format], "as the row of the PRACH's configuration index gives"
        if form.last_prefix and self.occasions == 1:
            raise ValueError(f"format {self.format} has several occasions: set preambles.occasions, {table} them")
        if form.symbols and self.start_symbol is None and (self.occasions > 1 or self.slots != (0,)):
            raise ValueError(f"preambles.occasions and slots need preambles.start_symbol: set it, {table} it")
        if self.occasions > (most := (_SLOT - (self.start_symbol or 0)) // form.symbols if form.symbols else 1):
            raise ValueError(
                f"a slot has room for {most} of format {self.format}: lower preambles.occasions or start_symbol"
            )
        if any(b - a < self.prefix + self.repetitions * self.length for a, b in pairwise(self.starts)):
            raise ValueError("preambles.slots must rise, and leave each preamble the time to end")
        return self

    @property
    def length(self) -> int:
        """Of a sequence: its subcarriers, and its symbols."""
        return 839 if FORMATS[self.format].spacing_hz in (1250, 5000) else 139

    @property
    def repetitions(self) -> int:
        return FORMATS[self.format].repetitions

    @property
    def spacing_hz(self) -> int:
        return FORMATS[self.format].spacing_hz or round(1000 * (self.subcarrier_spacing_khz or 0))

    @property
    def band_hz(self) -> int:
        """Which is also the symbol rate."""
        return self.length * self.spacing_hz

    @cached_property
    def _times(self) -> list[tuple[Fraction, Fraction]]:
        """When each occasion of a period begins, and its cyclic prefix, in samples at the basic rate."""
        form = FORMATS[self.format]
        if not form.symbols:
            return [(Fraction(2 * _HALF_SUBFRAME * slot), Fraction(form.prefix)) for slot in self.slots]
        scale, times = Fraction(15_000, self.spacing_hz), []
        for slot, place in product(self.slots, range(self.occasions)):
            symbol = _SLOT * slot + (self.start_symbol or 0) + form.symbols * place
            begin = _SYMBOL * scale * symbol + _EXTRA * math.ceil(2 * scale * symbol / _SLOT)
            prefix = scale * ((place == self.occasions - 1 and form.last_prefix) or form.prefix)
            # The prefix takes up the extra samples of each half subframe that begins during the preamble.
            end = begin + prefix + Fraction(form.repetitions * _BASIC_RATE, self.spacing_hz)
            halves = math.ceil(end / _HALF_SUBFRAME) - math.ceil(begin / _HALF_SUBFRAME)
            times.append((begin, prefix + _EXTRA * halves * (self.start_symbol is not None)))
        return times

    @cached_property
    def prefix(self) -> Fraction:
        """The cyclic prefix, in symbols. Of several occasions' it is the shortest."""
        return min(prefix for _, prefix in self._times) * self.band_hz / _BASIC_RATE

    @cached_property
    def starts(self) -> tuple[Fraction, ...]:
        """The symbols from the first occasion's beginning to each block, which ends where its preamble does."""
        bodies = (begin + prefix - self._times[0][0] for begin, prefix in self._times)
        return tuple(body * self.band_hz / _BASIC_RATE - self.prefix for body in bodies)

    @property
    def zone(self) -> int:
        """The symbols by which neighbouring preambles of a root are shifted: Ncs, or all where that is 0."""
        return _SHIFTS[FORMATS[self.format].spacing_hz][self.zero_correlation_zone] or self.length

    def root_and_shift(self, preamble: int) -> tuple[int, int]:
        """The standard's u and Cv."""
        step, number = divmod(preamble, self.length // self.zone)
        pair, is_second = divmod((self.root_index + step) % (self.length - 1), 2)
        first = int(_LONG_ROOTS.split()[pair]) if self.length == 839 else pair + 1
        return self.length - first if is_second else first, number * self.zone

    def sequences(self) -> NDArray[np.complex128]:
        """(64, length): the standard's sequences, moved down so that the middle subcarrier lies at 0 Hz."""
        length, n = self.length, np.arange(self.length)
        roots, shifts = np.array([self.root_and_shift(each) for each in range(PREAMBLES)]).T[:, :, None]
        i = (n + shifts) % length
        return np.asarray(np.exp(-1j * np.pi * ((roots * i * (i + 1) + (length - 1) * n) % (2 * length)) / length))

    def implied(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        """The other keys of the cell that follow from this table, given the unchecked `keys`."""
        radio, detector, antennas = keys.get("radio"), keys.get("detector"), keys.get("antennas")
        rate = radio.get("sample_rate") if isinstance(radio, Mapping) else None
        if not (isinstance(rate, int | float) and self.band_hz <= rate < math.inf):
            raise UserError(f"this PRACH needs radio.sample_rate, of at least its band's width, {self.band_hz:,}")
        heard = self.repetitions * self.length * (antennas if isinstance(antennas, int) and antennas > 0 else 1)
        has_threshold = isinstance(detector, Mapping) and detector.get("threshold") is not None
        return {
            "max_delay": min(self.zone - 1, math.floor(self.prefix)),
            "edge_snr_db": round(_EDGE_DB - 10 * math.log10(heard), 1),
            "radio": {
                "samples_per_symbol": rate / self.band_hz,
                "delay_spread_us": min(_DELAY_SPREAD_US, 1e6 * self.zone / (_SPREADS_IN_A_ZONE * self.band_hz)),
                "max_doppler_hz": _DOPPLER_HZ,
            },
            "detector": {} if has_threshold else {"false_alarm": FALSE_ALARM},
        }

    def check(self, settings: Settings) -> None:
        """That the cell's other keys agree with this table."""
        radio = settings.radio
        if settings.frame.follow and len(self.starts) > 1:
            raise UserError(f"frame.follow cannot be used: {ALIKE}")
        if settings.max_delay >= self.zone:
            raise UserError(
                f"max_delay must be under {self.zone}, or a late device would pass for another:"
                " lower it, or choose a wider preambles.zero_correlation_zone"
            )
        if radio.rolloff or not math.isclose(radio.symbol_rate, self.band_hz):
            raise UserError("a PRACH sets radio.samples_per_symbol and radio.rolloff itself: remove them")
        if 2 * radio.max_frequency_offset_hz >= self.spacing_hz:
            raise UserError(
                f"radio.max_frequency_offset_hz must be under half a subcarrier, {self.spacing_hz / 2:g}:"
                " a preamble that is a whole subcarrier off is the waveform of another"
            )
        if (least := 2 * abs(radio.shift_hz) + self.band_hz) > (radio.sample_rate or 0):
            raise UserError(
                f"at this radio.shift_hz the PRACH's band needs a sample rate of {least:,.0f}: tune nearer to it"
            )
