"""The detector: a block's one way through the stages."""

from typing import NamedTuple

from receiver.cell import Cell
from receiver.detection.clean.observation import Observation
from receiver.detection.clean.revision import revise
from receiver.detection.decide.findings import findings
from receiver.detection.decide.rules import Verdict, decide
from receiver.detection.detections import Detections
from receiver.detection.dictionary import dictionary_of
from receiver.detection.methods import Method, method_of
from receiver.detection.methods.leftover import leftover
from receiver.detection.methods.own import OwnMethod
from receiver.detection.methods.search import search
from receiver.detection.methods.task import Fit, Task
from receiver.detection.methods.told import Told
from receiver.detection.prior import Prior
from receiver.errors import UserError


class Solved(NamedTuple):
    """A block after the last stage."""

    task: Task
    fit: Fit
    verdict: Verdict
    found: Detections


class PreambleDetector:
    """Finds the devices in a block of preambles. `method` is a user's own, in the place of the cell's."""

    def __init__(self, cell: Cell, method: OwnMethod | None = None) -> None:
        self.cell = cell
        self._method = method_of(method or cell.detector.method)
        self._searched = self.cell.with_decoys()
        self._dictionary = dictionary_of(self._searched)
        self._untold = Told.of(self._searched, self._dictionary, {})
        self._last_told: tuple[object, Told] = [], self._untold

    def _told(self, prior: Prior | None) -> Told:
        if prior is None:
            return self._untold
        if not isinstance(prior, Prior):
            raise UserError(f"prior must be a receiver.Prior, not {type(prior).__name__}")
        (last, told), content = self._last_told, prior.content()
        if content is None or content != last:  # one prior often serves many blocks
            told = Told.of(self._searched, self._dictionary, prior.arrays(self.cell), prior.noise_power)
            self._last_told = content, told
        return told

    def solve(
        self,
        observation: Observation,
        noise_power: float | None,
        prior: Prior | None = None,
        shift: float = 0.0,
        cleans: bool = True,
    ) -> Solved:
        """`shift` moves the threshold, in natural logs. Without `cleans`, the observation is taken as clean."""
        task = Task(self._searched, self._dictionary, observation, self._told(prior), noise_power)
        task, has_failed = task.seeing(observation), False
        try:
            task, fit = _clean_and_fit(task, self._method if cleans else self._method._replace(most_cleanings=0))
        except FloatingPointError:  # rounding has run away. More noise in Σ holds it
            safe_noise = 1e-4 * observation.energy / len(observation.factor)
            fit, has_failed = search(task._replace(noise_power=safe_noise)), True
        verdict = decide(task, fit, shift)
        return Solved(task, fit, verdict, findings(self.cell, task, fit, verdict, has_failed))


def _clean_and_fit(task: Task, method: Method) -> tuple[Task, Fit]:
    """Fit, and clean further and fit again for as long as the fit shows the need."""
    fit = method.fit(task)
    for _ in range(method.most_cleanings):
        if not (cleaner := revise(task.cell, task.observation, leftover(task, fit))):
            break
        task = task.seeing(cleaner, fit)
        fit = method.fit(task)
    return task, method.finish(task, fit).checked()
