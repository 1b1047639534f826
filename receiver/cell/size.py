"""The quick refusal of a cell that would not fit in memory."""

from receiver.cell.tables import DENSE_METHODS, MAX_DENSE_ROWS, MAX_DEVICES, MAX_NUMBERS, MAX_ROWS, Cycle, Settings
from receiver.errors import UserError


def check_size(settings: Settings, cycle: Cycle, devices: int, length: int) -> None:
    radio, rows = settings.radio, cycle.repetitions * length if cycle.cyclic else length + settings.max_delay
    variants = (1 + radio.fractional_delay) * max(4 * radio.max_frequency_offset * length * cycle.repetitions, 1)
    if cycle.cyclic and settings.max_delay > length:
        raise UserError(f"max_delay must be at most the length, {length}: a cyclic preamble's delays wrap there")
    if cycle.cyclic and radio.rows_per_symbol > 1:
        raise UserError(
            "with cyclic preambles, radio.max_frequency_offset_hz must be at most a quarter of the symbol rate,"
            f" {radio.symbol_rate / 4:g}"
        )
    if rows * radio.rows_per_symbol > MAX_DENSE_ROWS and (method := settings.detector.method) in DENSE_METHODS:
        raise UserError(
            f"the method {method} takes blocks of at most {MAX_DENSE_ROWS // radio.rows_per_symbol:,} symbols,"
            f" not {rows:,}: use fast-bcd"
        )
    block = "repetitions times length" if cycle.cyclic else "length + max_delay"
    held = devices + (decoys if isinstance(decoys := settings.detector.decoys, int) else 0)
    searched = held * variants * (length if cycle.cyclic else rows)
    if radio.rows_per_symbol > 1:  # nothing is held for each frequency
        searched = held * radio.rows_per_symbol * rows
    whole = rows + (settings.packet.symbols if settings.packet else 0)
    for what, size, most in [
        ("the devices", devices, MAX_DEVICES),
        (block, rows, MAX_ROWS),
        (f"devices{' and decoys' * (held > devices)} times ({block})", held * rows, MAX_NUMBERS),
        ("the symbols of all preambles at every frequency searched", searched, MAX_NUMBERS),
        ("a block's samples times the antennas", whole * radio.samples_per_symbol * settings.antennas, MAX_NUMBERS),
    ]:
        if size > most:
            raise UserError(f"the cell is too large: {what} must be at most {most:,}, not {size:,.0f}")
