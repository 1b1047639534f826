"""`covrx detect --site`: a network in one thread, so that the same blocks always give the same reports."""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial

import structlog

from receiver.arrays import Reals
from receiver.cell import Cell
from receiver.detection.kernels.jit import COMPILING
from receiver.detector import Weighed
from receiver.errors import UserError
from receiver.framing import Block, Lost
from receiver.log.writer import as_line
from receiver.memory import Memory
from receiver.network import alignment
from receiver.network.fusion import Fused, Fusion
from receiver.network.site import Site
from receiver.service.intake.reading import chunks_of, pieces_of
from receiver.service.learning.tracking import Tracker
from receiver.service.network.member import as_site
from receiver.service.network.notices import Notices
from receiver.service.workers.job import Job, Outcome
from receiver.sources import Hints, is_recording, open_source
from receiver.terminal import write_data
from receiver.wire import report
from receiver.wire.evidence import Evidence, checked_name, identity

_HEADS = 32, 128, 1024  # blocks of each recording, in which undated ones are sought in turn

events = structlog.get_logger()


class LocalSite(Site):
    """It detects as `covrx run --site` does."""

    def __init__(self, name: str, cell: Cell, job: Job) -> None:
        memory = Memory(cell) if cell.detector.memory else None
        super().__init__(name, cell, memory)
        self.cell, self._work, self._turn = cell, as_site(job), 0
        self._tracker = Tracker(cell.detector.ceiling, memory)
        self.weighed: Weighed | None = None  # of the last block

    def detect(self, piece: Block | Lost) -> Evidence:
        if isinstance(piece, Lost):
            outcome = Outcome(report.of_lost(self.cell, piece))
        else:
            outcome = self._work(piece, self._tracker.expected(self._turn, piece.stream))
        self._tracker.add(self._turn, piece.stream, outcome.state)
        self._turn, self.weighed = self._turn + 1, outcome.weighed
        return self.tell(outcome.report, outcome.weighed, outcome.sightings)


def fused(
    cell: Cell, pieces: Mapping[LocalSite, Iterator[Block | Lost]], offsets: Sequence[int | None]
) -> Iterator[Fused]:
    """The site that is furthest behind always goes next. One with no offset is sought as it goes along."""
    fusion, sites = Fusion(cell, [site.name for site in pieces], "network"), {site.name: site for site in pieces}
    feeds = {}
    for link, feed, offset in zip(fusion.links, pieces.values(), offsets, strict=True):
        first = list(itertools.islice(feed, 1))
        feeds[link] = itertools.chain(first, feed)
        for head in first:
            fusion.expect(link, head.stream, head.number, offset)
    start = min((link.frontier for link in feeds if link.offset is not None), default=0)
    turns = {link: max(link.frontier, start) for link in feeds}
    while turns:
        link = min(turns, key=turns.__getitem__)
        if piece := next(feeds[link], None):
            time = piece.arrival.time_ns / 1e9 if piece.arrival.sample_ns else None
            due = fusion.add(link, sites[link.name].detect(piece), time, 0.0)
            turns[link] = turns[link] + 1 if link.offset is None else link.frontier
        else:
            del turns[link]
            link.has_ended = True
            due = fusion.due(0.0)
        for each in due:
            for name, decision in each.decisions.items():
                sites[name].hear(decision)
            yield each


def detect_sites(cell: Cell, given: Iterable[str], hints: Hints, stop: threading.Event) -> None:
    """Each of `given` is NAME=FILE. A .toml file is the site's own cell, and several others are one an antenna."""
    files: dict[str, list[str]] = {}
    cells: dict[str, Cell] = {}
    for text in given:
        name, _, file = text.partition("=")
        if not file or file == "-" or not is_recording([file]):
            raise UserError(f"--site takes a name and a file, such as north=north.npy, not {text!r:.80}")
        files.setdefault(checked_name(name), []).extend([] if file.endswith(".toml") else [file])
        cells[name] = Cell.load(file) if file.endswith(".toml") else cells.get(name, cell)
    for name, own in cells.items():
        if not files[name]:
            raise UserError(f"site {name} has no recording: add --site {name}=FILE")
        if identity(own) != identity(cell):
            raise UserError(f"site {name} is refused: give it the preambles, decoys and [packet] table of --cell")

    def pieces(name: str) -> Iterator[Block | Lost]:
        try:
            chunks = chunks_of(open_source(files[name], cells[name], hints))
            yield from pieces_of(itertools.takewhile(lambda _: not stop.is_set(), chunks), cells[name])
        except UserError as error:
            raise UserError(f"site {name}: {error}") from None

    firsts = {name: next(pieces(name), None) for name in files}  # which tells a file's mistakes at once
    jobs = {own: Job(own, lambda: events.info(COMPILING)) for own in dict.fromkeys(cells.values())}

    def site(name: str) -> LocalSite:
        return LocalSite(name, cells[name], jobs[cells[name]])

    def head(dated: Mapping[str, int], name: str, blocks: int) -> dict[int, Reals]:
        first = max(dated.values(), default=0) - dated.get(name, 0)
        shared = itertools.dropwhile(lambda piece: piece.number < first, pieces(name))
        told = map(site(name).detect, itertools.islice(shared, blocks))
        return {each.header["block"]: alignment.trace(each.ratios) for each in told if len(each.ratios)}

    offsets, notices = _offsets(list(files), _by_dates(cell, firsts), head), Notices()
    starts = {name: first.number + offsets[name] for name, first in firsts.items() if first and name in offsets}
    earliest = (
        offsets[min(starts, key=starts.__getitem__)] if starts else 0
    )  # whose block numbers the network takes
    events.info("lined up", first_blocks=" ".join(f"{name}={n - earliest}" for name, n in starts.items()))
    feeds = {site(name): pieces(name) for name in files}
    for each in fused(cell, feeds, [offsets[name] - earliest if name in offsets else None for name in files]):
        write_data(as_line(each.report))
        notices.add(each.report)


def _offsets(
    names: Sequence[str], dated: dict[str, int], head: Callable[[Mapping[str, int], str, int], dict[int, Reals]]
) -> dict[str, int]:
    """Dates say where to look, and the evidence decides, since a host's clock is seldom right to a block."""
    for guess in [dated, {}] if dated else [{}]:
        if len(offsets := _by_heads(names, partial(head, guess))) == len(names):
            return offsets
    for name in (name for name in names if name not in offsets):
        outcome = "is lined up by its date alone" if dated else "cannot be lined up"
        events.warning(f"site {name} {outcome}: its first {_HEADS[-1]} blocks match none of the others'")
    return dated or offsets


def _by_dates(cell: Cell, firsts: Mapping[str, Block | Lost | None]) -> dict[str, int]:
    """The offsets, if every recording is dated."""
    dated = {name: each for name, each in firsts.items() if each and each.arrival.sample_ns}
    if len(dated) < len(firsts) or not cell.block_rate:
        return {}
    since_ns = min(each.arrival.time_ns for each in dated.values())
    return {
        name: round((each.arrival.time_ns - since_ns) / 1e9 * cell.block_rate) - each.number
        for name, each in dated.items()
    }


def _by_heads(names: Sequence[str], head: Callable[[str, int], dict[int, Reals]]) -> dict[str, int]:
    """The offsets of those recordings whose first blocks match the first one's, or match one that does."""
    offsets = {names[0]: 0}
    for blocks in _HEADS:
        if len(offsets) == len(names):
            break
        heads, known, placed = {name: head(name, blocks) for name in names}, dict[int, Reals](), list(offsets)
        for joined in placed:  # which grows
            for number, trace in heads[joined].items():
                known[number + offsets[joined]] = known.get(number + offsets[joined], 0) + trace
            for name in names:
                if name not in offsets and (offset := alignment.by_evidence(heads[name], known)) is not None:
                    offsets[name] = offset
                    placed.append(name)
    return offsets
