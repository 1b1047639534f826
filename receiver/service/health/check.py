"""How the service warns: once of each trouble, and again only after it has gone and come back."""

import structlog

from receiver.cell import Cell
from receiver.service.workers.job import Outcome

Trouble = tuple[str, int | None]  # its kind, and its antenna if it has one

events = structlog.get_logger()


class Check:
    """One thing that is watched for. A new warning is a subclass with an `add`, and its name in `watch.CHECKS`."""

    is_per_stream = False  # whether it is finished and made anew when another stream begins

    def __init__(self, cell: Cell) -> None:
        self.cell = cell
        self.holds = False
        self.troubles: set[Trouble] = set()  # those that `covrx_trouble` shows

    def add(self, outcome: Outcome) -> None:
        """Called for every report, in order."""

    def finish(self) -> None:
        """No more will come, so a stream of a few blocks is judged on those."""

    def warn(self, text: str, again: bool = False, **figures: object) -> None:
        if again or not self.holds:
            events.warning(text, **figures)
        self.holds = True

    def clear(self, text: str | None = None, **figures: object) -> None:
        if self.holds and text:
            events.info(text, **figures)
        self.holds = False
