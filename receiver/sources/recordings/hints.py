"""What a user can tell us that a source does not, or has wrong."""

from collections.abc import Collection
from dataclasses import dataclass

from receiver.cell import Cell
from receiver.errors import UserError
from receiver.sources.corrections import Correction
from receiver.sources.timeline import check_rate

LAYOUTS = ("interleaved", "sequential")
_FILE_FLAGS = {
    "datatype": "--format",
    "antenna_axis": "--antenna-axis",
    "variable": "--variable",
    "layout": "--layout",
    "sample_rate": "--sample-rate",
}


@dataclass(frozen=True)
class Hints:
    datatype: str | None = None
    antenna_axis: int | None = None
    variable: str | None = None
    layout: str | None = None
    sample_rate: float | None = None  # in place of the one that a file states
    swap_iq: bool = False
    skew: tuple[int, ...] = ()  # for each antenna, the samples by which it starts late
    is_of_any_cell: bool = False  # so that a fingerprint in the file need not be the cell's

    def __post_init__(self) -> None:
        if self.layout not in (None, *LAYOUTS):
            raise UserError(f"--layout is {self.layout!r:.40}: choose from {', '.join(LAYOUTS)}")

    def allow(self, names: Collection[str], file: object) -> None:
        """Refuse the hints for files, but for these, which this kind of file can use."""
        if flags := self.for_files(but=names):
            raise UserError(f"{flags[0]} does not apply to a file such as {file}: leave it out")

    def for_files(self, but: Collection[str] = ()) -> list[str]:
        """The flags that were given, of those that only a file can use."""
        return [flag for name, flag in _FILE_FLAGS.items() if name not in but and getattr(self, name) is not None]

    def rate(self, stated: float | None, cell: Cell, whose: str, rounding: float = 0.0) -> float | None:
        """A file's sample rate, which must be the cell's. A header may hold it to within `rounding`."""
        rate = self.sample_rate or stated
        if not rate or (cell.sample_rate and abs(rate - cell.sample_rate) < rounding):
            return cell.sample_rate
        try:
            check_rate(rate, cell.sample_rate, "the given" if self.sample_rate else whose)
        except UserError as error:
            way_out = "" if self.sample_rate else ", or overrule the file with --sample-rate"
            raise UserError(f"{error}{way_out}") from None
        return rate

    def correction(self, cell: Cell) -> Correction:
        return Correction(cell.antennas, self.swap_iq, self.skew)
