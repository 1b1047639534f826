"""The commented cell file that `covrx init` writes. With its defaults it is the paper's cell, with decoys."""

import re
import tomllib
from typing import get_args

from receiver.cell.cell import Cell
from receiver.cell.preambles import Kind
from receiver.errors import UserError

_TEMPLATE = """\
# A covrx cell. The receiver, the feedback stage and the emulator all read this file.

antennas = {antennas}
max_delay = {max_delay}  # the latest that a preamble can start, in symbols
edge_snr_db = -6.1  # the weakest device to be heard, per symbol and antenna
# noise_power = 4.074  # per symbol, in the stream's units (integer full scale is 1). Estimated when absent

[preambles]
devices = {devices}
length = {length}  # symbols
kind = "{kind}"  # "gaussian" is the paper's; "qpsk" suits cheap amplifiers
seed = {seed}
# Or, in place of those four keys, your own complex (devices, length) array, relative to this file:
# file = "preambles.npy"
# cyclic = false  # true if a preamble repeats, or has a cyclic prefix, so that a delay is a cyclic shift
# repetitions = 1  # of a cyclic preamble in a block

[frame]
# period = {period}  # samples between block starts. Default: a block's symbols * samples_per_symbol
offset = 0  # the index of block 0's first sample. `covrx align` finds it
# follow = false  # true finds the blocks in the stream itself, and follows drift and a common frequency offset

[radio]
# sample_rate = 15000.0  # a radio is set to it, and a recording or a flowgraph must agree with it
# samples_per_symbol = 1  # above 1, the receiver applies the matched filter. It need not be whole
# rolloff = 0.35  # of the root-raised-cosine pulse
# fractional_delay = false  # true for real devices, which are late by any part of a symbol
# max_frequency_offset_hz = 0.0  # the most that a device's carrier is off, either way
# remove_dc = false  # true for a direct-conversion radio
# shift_hz = 0.0  # the cell's frequency less the one that the radio is tuned to
# delay_spread_us = 0.0  # roughly the RMS delay spread of the multipath: 1 in a city
# max_doppler_hz = 0.0  # of the fastest device: its speed over the wavelength

[detector]
method = "fast-bcd"  # "bayes" also reports probabilities; "bcd" and "cde" are the paper's, step for step
# false_alarm = 1e-3  # the default: a ceiling for each silent device and block
# threshold = 0.12  # or the paper's rule: declare a device above this share of the edge device's power
# decoys = 20  # preambles that no device has. They measure the false alarms, and steer the threshold
# memory = false  # true learns each device's delay, level, frequency, direction and rate of sending
# levels = "levels.txt"  # each device's SNR in dB, one a line, if you know them

[grant]
code = "set"  # "hash" is shorter in a large cell, but a missed device then collides
# pilots = 100  # orthogonal ones. Default: as many as there are devices to grant
# deadline = 32  # periods after its preamble for which a device waits for its grant

# [packet]  # with this table, each device sends a packet straight after its preamble
# bytes = 4  # of payload, from 1 to 64
# symbols = 252  # by which a block grows. Default: 4.5 * (8 * bytes + 24). More carry weaker and more devices
"""

_PRACH = """\
# The random-access channel of an LTE or 5G NR cell. Its devices are the 64 preamble indices.

antennas = {antennas}

[preambles]
kind = "prach"
format = "B4"  # NR's 0 to 3, A1 to A3, B1 to B4, C0, C2 or A1/B1 to A3/B3; or LTE0 to LTE4
root_index = 0  # logical
zero_correlation_zone = 14  # the index, not the shift
subcarrier_spacing_khz = 30  # of the short formats only
# start_symbol = 0  # set it for real air: a short prefix is longer where a half subframe begins
# occasions = 1  # in a slot
# slots = [0]  # that have occasions, within a period

[frame]
period = 7680  # samples after which the occasions repeat
offset = 0  # the first sample of the prefix of a device with no delay. `covrx align` finds it
# follow = false  # true finds the occasions in the stream itself, and follows drift

[radio]
sample_rate = 7.68e6  # any that holds the band
max_frequency_offset_hz = 400.0  # the most that a device's carrier is off, either way
# shift_hz = 0.0  # the middle subcarrier's frequency less the one that the radio is tuned to
# remove_dc = false  # true for a direct-conversion radio

[detector]
decoys = 4  # preambles that no device has. They measure the false alarms, and steer them to the rate set
false_alarm = 7.8e-6  # for each preamble: noise then declares something in 0.05% of occasions, half the limit
"""

# What each preset sets, of the keys that the template leaves commented out.
_SDR = {
    "sample_rate": "60000.0",
    "samples_per_symbol": "4",
    "fractional_delay": "true",
    "max_frequency_offset_hz": "37.5",
    "remove_dc": "true",
    "decoys": "20",
    "memory": "true",
}
PRESETS = {
    "paper": {"noise_power": "4.074"},
    "sdr": _SDR,
    "sensors": _SDR | {"bytes": "4", "symbols": "252", "max_frequency_offset_hz": "8680.0"},  # 10 ppm at 868 MHz
    "prach": {},  # which has a template of its own
}


def cell_text(
    antennas: int | None = None,
    devices: int = 200,
    length: int = 100,
    max_delay: int = 4,
    kind: str = "gaussian",
    seed: int = 1,
    preset: str | None = None,
) -> str:
    """The text of a cell file."""
    kind, preset = kind.lower(), preset and preset.lower()
    if preset and preset not in PRESETS:
        raise UserError(f"there is no preset {preset!r}: choose from {', '.join(PRESETS)}")
    if kind not in get_args(Kind):
        raise UserError(f"--kind must be {' or '.join(get_args(Kind))}: for a PRACH, use --preset prach")
    if antennas is None:
        antennas = 2 if preset == "prach" else 16
    if preset == "prach":
        if cell_text(None, devices, length, max_delay, kind, seed) != cell_text():
            raise UserError("a PRACH's preambles and delays follow from its format: give only --antennas")
        return _PRACH.format(antennas=antennas)
    keys = PRESETS[preset] if preset else {"decoys": "20", "memory": "true"}
    period = (length + int(keys.get("symbols", 0)) + max_delay) * int(keys.get("samples_per_symbol", 1))
    text = _TEMPLATE.format(**locals())
    if "bytes" in keys:
        text = text.replace("# [packet]", "[packet]")
    for key, value in keys.items():
        text = re.sub(rf"# {key} = \S+", f"{key} = {value}", text)
    return text


def parse(text: str) -> Cell:
    """The cell that `cell_text` describes."""
    return Cell(**tomllib.loads(text))


def paper_cell() -> Cell:
    """The cell of the paper's Section IV, with 16 antennas. The paper knows the noise power."""
    return parse(cell_text(preset="paper"))
