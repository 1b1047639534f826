"""Which track holds: the grid stays with the many, however strong or busy a mistimed device is."""

from receiver.align.finder import View
from receiver.align.fine import NOTHING, Sightings
from receiver.align.search import GridSearch
from receiver.align.track import GridTrack

_QUORUM = 3  # devices that move the grid, if nobody is heard on it meanwhile
_PATIENCE = 8  # blocks in which the same few are seen off a silent grid, before they are taken to be mistimed
_CONTEST = 16  # blocks after a new vote in which more are sought
_MOST_SURVEY_REST = 16  # blocks between surveys where one device holds the grid. It grows with their square


class GridKeeper:
    """Of one stream. Each device has one vote: for the grid, or for a rival track if it was seen off the grid.

    A new vote against the grid unlocks it, until the rival wins or devices are heard on the grid again. Those that
    voted for the rival are then *strays*, and are no longer looked for. Busy devices on the grid could hide a
    majority elsewhere, so the period is now and then *surveyed* without them.
    """

    def __init__(self, search: GridSearch) -> None:
        self._search = search
        self.track: GridTrack | None = None  # the one that holds, or held last
        self.is_locked = False
        self.strays: set[int] = set()
        self._rival: GridTrack | None = None
        self._votes: set[int] = set()  # for the rival
        self._repeats = 0  # blocks in which it was seen since its last new vote
        self._changed = 0  # the last block at which the grid moved or a new vote came
        self._surveyed = 0  # the last block that was surveyed

    def holds(self, view: View) -> bool:
        """Whether a block of a locked grid needs no more than the samples near it. If not, `search` is due."""
        assert self.track
        seen = self._search.near(view._replace(ignored=self.strays), self.track)
        if seen is not None and not self.track.take(seen):
            return False
        if self._is_survey_due(view.block, self.track.most_devices):
            self._surveyed = view.block
        return self._surveyed != view.block

    def mistimed(self, block: int) -> set[int]:
        """The devices that kept to another timing, and have found no more to join them."""
        is_settled = self._rival and self._rival.is_sure and block >= self._changed + _CONTEST
        return self._votes if self.is_locked and is_settled else set()

    def search(self, view: View) -> None:
        """With the whole period at hand."""
        track, rival = self.track, self._rival
        held = track.devices(view.block) - self.strays if track else set()
        if len(self.strays) > len(held):  # they are the many now, so they must be heard
            self.strays = set()
        if track and self.is_locked and self._surveyed == view.block:
            if not (rival and self._challenge(self._again(view, rival, self.strays - self._votes))):
                self._challenge(self._search.survey(view._replace(ignored=self.strays | held), track.frequency))
        elif self.is_locked or not self._settle(view):
            tuned = track if self.is_locked else rival or track
            view = view._replace(ignored=self.strays)
            seen = self._search.anywhere(view, tuned.frequency if tuned else 0.0, self.is_locked)
            if track and track.take(seen):
                self.is_locked = True
            elif len(seen):
                self.is_locked, self._repeats = False, 0
                self._challenge(seen)

    def _is_survey_due(self, block: int, devices: int) -> bool:
        """The more devices hold the grid, and the longer, the less likely are others to outnumber them."""
        if self._rival and block < self._changed + _CONTEST:
            return True
        rest = min(1 + max(self._surveyed - self._changed, 0) // _CONTEST, _MOST_SURVEY_REST) * devices**2
        jitter = self._surveyed % 3  # so that surveys do not keep step with periodic traffic
        return 0 < 2 * devices < self._search.finder.cell.devices and block >= self._surveyed + rest + jitter

    def _settle(self, view: View) -> bool:
        """Look where the rival expects devices, and on the grid for any others. Returns whether there are some."""
        seen = self._again(view, self._rival, self.strays - self._votes) if self._rival else NOTHING
        if self.track:
            ignored = self.strays | set(seen["device"].tolist()) if len(seen) else set()
            self.is_locked = self.track.take(self._again(view, self.track, ignored))
        self._challenge(seen)
        self.is_locked |= bool(self.track) and self._repeats >= _PATIENCE
        return self.is_locked or bool(len(seen))

    def _again(self, view: View, track: GridTrack, ignored: set[int]) -> Sightings:
        return track.admitted(self._search.finder.again(view._replace(ignored=ignored), track))

    def _challenge(self, seen: Sightings) -> bool:
        """Count sightings that are off the grid, and move it if the rival has won. Returns whether that is news."""
        if not len(seen):
            return False
        track, block = self.track, int(seen["block"][0])
        voters = set((seen[~track.fits(seen)] if track else seen)["device"].tolist())
        if not (self._rival and self._rival.take(seen)):
            if self.is_locked and not voters:
                return False
            self._rival, self._votes = GridTrack(self._search.finder.cell, seen), set()
        is_news = not voters <= self._votes
        self._repeats, self._changed = (0, block) if is_news else (self._repeats + 1, self._changed)
        self._votes |= voters
        self.strays |= voters
        held = track.devices(block) - self._votes if track else set()
        needed = len(held) + 1 if self.is_locked else min(len(held) + 1, _QUORUM)
        if self._rival.is_sure and len(self._votes) >= needed:
            outvoted = track if self.is_locked else None  # or else the timing has jumped, and all start afresh
            self.track, self._rival, self._votes = self._rival, outvoted, held if outvoted else set()
            self.strays = set(self._votes)
            self.is_locked, self._changed, self._surveyed = True, block, block
            return True
        return is_news
