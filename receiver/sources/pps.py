"""Setting a radio's time on an edge of its pulse per second (PPS).

Boards that share a reference tick together, but each counts from its own zero, which UHD sets anew at every open.
Only a time that all take at one edge makes their samples align, and only a time of day outlasts a restart.
"""

import time

import structlog

from receiver.errors import UserError
from receiver.sources.controls import DRIVER_ERRORS, Controls, comes_true, optional

TIME_OF_DAY_S = 10**9  # a clock beyond this was set by someone, and does not merely count from its opening
_EDGE_S = 2.2  # within which a time that is set shows as the last edge's
_TRIES = 2
SHARE = "give all boards one PPS and 10 MHz, with clock=external&time=external"

events = structlog.get_logger()


def set_time(controls: Controls, source: str | None, on_clock: bool) -> None:
    """Give all boards one time: GPS's from a `gpsdo`, else for `grid=clock` this host's second, else zero."""
    is_gps = source == "gpsdo"
    if not is_gps and (optional(controls.now_s) or 0) > TIME_OF_DAY_S and _boards_agree(controls):
        return
    if is_gps and any(optional(controls.sensor, "gps_locked", n) == "false" for n in range(controls.boards)):
        _complain("the GPS is not locked, so its time is not yet true: check its antenna, and wait", on_clock)
    try:
        controls.set_time_at_pps(0, waits=True)
    except DRIVER_ERRORS:
        _complain(
            "the radio sees no PPS edge to set its time on: check the PPS cable, and time=",
            on_clock or controls.boards > 1,
        )
        return
    if source and (is_gps or on_clock) and not any(_set_time_of_day(controls, is_gps) for _ in range(_TRIES)):
        events.warning(
            "the radio did not take the time of day at a PPS edge, so grid=clock may change at a restart"
        )
    if not _boards_agree(controls):
        events.warning(f"the boards' times differ: {SHARE}")


def _complain(cause: str, is_fatal: bool) -> None:
    if is_fatal:
        raise UserError(cause)
    events.warning(cause)


def _set_time_of_day(controls: Controls, is_gps: bool) -> bool:
    """Call it just after an edge, so that the command is in time for the next. Returns whether the time took."""
    following = _last_edge_s(controls, is_gps) + 1
    controls.set_time_at_pps(following, waits=False)
    if not comes_true(lambda: (optional(controls.last_pps_s, 0) or 0) > following - 0.5, _EDGE_S):
        return False
    return _last_edge_s(controls, is_gps) == round(controls.last_pps_s(0))


def _last_edge_s(controls: Controls, is_gps: bool) -> int:
    """The time of day at the last edge. The host's clock need only be right to the nearest second."""
    if is_gps and (gps := optional(controls.sensor, "gps_time", 0)):
        return int(gps)
    since_s = optional(lambda: (controls.now_s() - controls.last_pps_s(0)) % 1) or 0
    return round(time.time() - since_s)


def _boards_agree(controls: Controls) -> bool:
    def agree() -> bool:
        edges = [optional(controls.last_pps_s, board) or 0 for board in range(controls.boards)]
        return max(edges) - min(edges) < 1e-6

    return agree() or agree()  # an edge may fall between two readings, but not twice
