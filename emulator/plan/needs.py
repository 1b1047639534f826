"""What a network must do, and the cell that a choice of antennas and lengths makes of it."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

from receiver.cell import Cell, template
from receiver.cell.tables import CRC_BITS, Radio

_LEAST_SAMPLES_PER_SYMBOL = 4  # as in the preset for a real radio
_FALSE_ALARMS_A_BLOCK = 0.01  # A packet's CRC declares its device, so a low ceiling loses few packets.


class Design(NamedTuple):
    antennas: int
    length: int  # symbols of the preamble
    packet_symbols: int


@dataclass(frozen=True)
class Needs:
    devices: int
    interval_s: float  # between one device's packets, on average
    payload_bytes: int
    max_offset_hz: float
    snr_db: float  # of the edge device, per symbol and antenna
    loss: float  # the share of its packets that may be lost
    symbol_rate: float
    max_delay: int
    least_period_s: float = 0.0  # from one block's start to the next. Otherwise blocks follow with no gap

    @property
    def bits(self) -> int:
        return 8 * self.payload_bytes + CRC_BITS

    def block_s(self, design: Design) -> float:
        return (design.length + design.packet_symbols + self.max_delay) / self.symbol_rate

    def period_s(self, design: Design) -> float:
        return max(self.block_s(design), self.least_period_s)

    def load(self, design: Design) -> float:
        """The active devices in a block, on average."""
        return self.devices * self.period_s(design) / self.interval_s

    def cell_text(self, design: Design) -> str:
        """The preset for sensors, with this network's keys."""
        band = 2 * self.max_offset_hz / self.symbol_rate + 1 + Radio().rolloff
        step = max(math.floor(band) + 2, _LEAST_SAMPLES_PER_SYMBOL)  # with room for the filter's edges
        text = template.cell_text(design.antennas, self.devices, design.length, self.max_delay, preset="sensors")
        keys = {
            "edge_snr_db": self.snr_db,
            "sample_rate": float(step * self.symbol_rate),
            "samples_per_symbol": step,
            "max_frequency_offset_hz": round(self.max_offset_hz, 1),
            "false_alarm": float(f"{min(_FALSE_ALARMS_A_BLOCK / self.devices, 1e-3):.1e}"),
            "bytes": self.payload_bytes,
            "symbols": design.packet_symbols,
        }
        for key, value in keys.items():
            text = re.sub(rf"(?m)^(# )?{key} = \S+", f"{key} = {value}", text.replace("# the default: a", "# a"))
        period = step * round(self.period_s(design) * self.symbol_rate)
        return re.sub(r"# period = \d+", f"{'# ' * (not self.least_period_s)}period = {period}", text)

    def cell(self, design: Design) -> Cell:
        return template.parse(self.cell_text(design))
