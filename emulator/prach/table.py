"""The rows' margins as a table, and the verdict on them all."""

from collections.abc import Iterable, Iterator, Sequence

from emulator.prach.margin import Outcome
from emulator.prach.requirements import MOST_ON_NOISE, ROWS, Row
from receiver.errors import UserError
from receiver.rate import Rate


def chosen(formats: str | None) -> list[Row]:
    """The rows of these formats, between commas; or all."""
    known = list(dict.fromkeys(row.format for row in ROWS))
    names = [name.strip().upper() for name in formats.split(",")] if formats else known
    if unknown := [name for name in names if name not in known]:
        raise UserError(f"the standard has no rows for the format {unknown[0]!r}: choose from {', '.join(known)}")
    return [row for row in ROWS if row.format in names]


def lines(rows: Sequence[Row], outcomes: Iterable[Outcome], occasions: int) -> Iterator[str]:
    """Of Markdown, as the outcomes come."""
    yield "| Format | kHz | Antennas | Channel | Required SNR, dB | Margin, dB | With another preamble | On noise |"
    yield "|---|---|---|---|---|---|---|---|"
    seen = []
    for row, outcome in zip(rows, outcomes, strict=True):
        seen.append(outcome)
        yield (
            f"| {row.format} | {row.spacing_khz:g} | {row.antennas} | {row.channel} | {row.snr_db:.1f}"
            f" | {outcome.margin_db:.1f} | {outcome.with_others} | {outcome.on_noise} |"
        )
    margins, count, trials = [each.margin_db for each in seen], sum(e.on_noise for e in seen), occasions * len(rows)
    yield (
        f"\n{sum(margin >= 0 for margin in margins)} of {len(rows)} rows pass, with {occasions:,} occasions each."
        f" The least margin is {min(margins):.1f} dB."
    )
    rate = Rate.over_blocks([1] * count + [0] * (trials - count), [1] * trials)
    yield (
        f"Noise alone declared something in {count} of {trials:,} occasions: {100 * count / trials:.3f}%"
        f" (95% interval {100 * rate.low:.3f}% to {100 * rate.high:.3f}%), where {MOST_ON_NOISE:.1%} is allowed."
    )
    yield "The channels and the radio are emulated. This is no certification."
