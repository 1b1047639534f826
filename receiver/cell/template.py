"""The commented cell file that `covrx init` writes. With its defaults it is the paper's cell."""

import tomllib

from receiver.cell.cell import Cell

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

[frame]
# period = {period}  # samples from one block's start to the next. Default: length + max_delay
offset = 0  # the index of block 0's first sample

[radio]
# sample_rate = 15000.0  # a radio is set to it, and a recording or a flowgraph must agree with it

[detector]
method = "fast-bcd"  # "bayes" misses fewer and takes longer; "bcd" and "cde" are the paper's, step for step
# false_alarm = 1e-3  # the default: a ceiling for each silent device and block
# threshold = 0.12  # or the paper's rule: declare a device above this share of the edge device's power
# levels = "levels.txt"  # each device's SNR in dB, one a line, if you know them
"""


def cell_text(
    antennas: int = 16,
    devices: int = 200,
    length: int = 100,
    max_delay: int = 4,
    kind: str = "gaussian",
    seed: int = 1,
) -> str:
    """The text of a cell file."""
    return _TEMPLATE.format(**locals(), period=length + max_delay)


def parse(text: str) -> Cell:
    """The cell that `cell_text` describes."""
    return Cell(**tomllib.loads(text))


def paper_text() -> str:
    """The cell of the paper's Section IV, with 16 antennas. The paper knows the noise power."""
    return cell_text().replace("# noise_power", "noise_power")


def paper_cell() -> Cell:
    return parse(paper_text())
