"""`covrx detect --site`: a network in one thread, so that the same blocks always give the same reports."""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing

import structlog

from receiver.arrays import Reals
from receiver.cell import Cell
from receiver.detection.kernels.jit import COMPILING
from receiver.errors import UserError
from receiver.framing import Block, Framer, Lost
from receiver.log.writer import as_line
from receiver.memory import Memory
from receiver.network import alignment
from receiver.network.fusion import Fused, Fusion
from receiver.network.site import Site
from receiver.service.intake.follower import grid_of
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

    def detect(self, piece: Block | Lost) -> Evidence:
        if isinstance(piece, Lost):
            outcome = Outcome(report.of_lost(self.cell, piece))
        else:
            outcome = self._work(piece, self._tracker.expected(self._turn, piece.stream))
        self._tracker.add(self._turn, piece.stream, outcome.state)
        self._turn += 1
        return self.tell(outcome.report, outcome.weighed, outcome.sightings)


def fused(
    cell: Cell, pieces: Mapping[LocalSite, Iterator[Block | Lost]], offsets: Sequence[int | None]
) -> Iterator[Fused]:
    """The site that is furthest behind always goes next. One with no offset is sought as it goes along."""
    fusion, sites = Fusion(cell, [site.name for site in pieces], "network"), {site.name: site for site in pieces}
    feeds, turns = {}, dict.fromkeys(fusion.links, 0.0)
    for link, feed, offset in zip(fusion.links, pieces.values(), offsets, strict=True):
        first = list(itertools.islice(feed, 1))
        feeds[link] = itertools.chain(first, feed)
        for head in first:
            link.begin(head.stream, offset, head.number)
            turns[link] = max(link.frontier, 0.5)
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
        framer = Framer(cells[name], None, grid_of(cells[name], stop.is_set))
        try:
            with closing(open_source(files[name], cells[name], hints)) as source:
                while not (framer.has_ended or stop.is_set()):
                    if chunk := source.read():
                        yield from framer.push(chunk)
        except UserError as error:
            raise UserError(f"site {name}: {error}") from None
        yield from framer.finish()

    firsts = {name: next(pieces(name), None) for name in files}  # which tells a file's mistakes at once
    jobs = {own: Job(own, lambda: events.info(COMPILING)) for own in dict.fromkeys(cells.values())}

    def site(name: str) -> LocalSite:
        return LocalSite(name, cells[name], jobs[cells[name]])

    def head(name: str, blocks: int) -> dict[int, Reals]:
        told = map(site(name).detect, itertools.islice(pieces(name), blocks))
        return {each.header["block"]: alignment.trace(each.ratios) for each in told if len(each.ratios)}

    offsets, notices = _by_dates(cell, firsts) or _by_heads(list(files), head), Notices()
    earliest = min(offsets.values())
    events.info("lined up", first_blocks=" ".join(f"{name}={n - earliest}" for name, n in offsets.items()))
    feeds = {site(name): pieces(name) for name in files}
    for each in fused(cell, feeds, [offsets[name] - earliest if name in offsets else None for name in files]):
        write_data(as_line(each.report))
        notices.add(each.report)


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
    for name in (name for name in names if name not in offsets):
        events.warning(f"site {name} cannot be lined up: its first {_HEADS[-1]} blocks match none of the others'")
    return offsets
