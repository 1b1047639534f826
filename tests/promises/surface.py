"""What programs and scripts can rely on, read from whichever version of covrx is imported."""

import inspect
from contextlib import closing

import typer

import emulator.cli
import receiver
import receiver.cli
import receiver.feedback
from receiver.framing import Chunk


def commands():
    """For each command, its flags, and its arguments by position."""
    found = {}
    for program, app in ("covrx", receiver.cli.app), ("covsim", emulator.cli.app):
        for name, command in typer.main.get_command(app).commands.items():
            options = [each for each in command.params if each.param_type_name == "option"]
            found[f"{program} {name}"] = {
                "flags": sorted(flag for each in options for flag in [*each.opts, *each.secondary_opts]),
                "required": sorted(each.opts[0] for each in options if each.required),
                "arguments": len(command.params) - len(options),
            }
    return found


def calls():
    """For each public call, the names of its parameters in order."""
    cell, detector, feedback = receiver.Cell, receiver.Detector, receiver.feedback
    public = (
        cell.load,
        detector,
        detector.detect,
        detector.detect_covariance,
        Chunk,
        feedback.encode,
        feedback.decode,
    )
    named = {call.__qualname__: inspect.signature(call).parameters.values() for call in public}
    return {
        name: {
            "positional": [each.name for each in parameters if each.kind == each.POSITIONAL_OR_KEYWORD],
            "all": [each.name for each in parameters],
        }
        for name, parameters in named.items()
    }


def metrics(start, cell_file, samples):
    """The metrics of a receiver that has detected the `iq` messages in `samples`: each name, with its labels."""
    from prometheus_client.parser import text_string_to_metric_families

    from receiver.wire.sockets import Publisher
    from tests.processes import ANY_PORT, TIMEOUT_S, eventually, get

    with Publisher(ANY_PORT) as sender:
        run = ("covrx", "run", "--cell", cell_file, "--source", sender.endpoint)
        with closing(start(*run, "--http", 0, "--max-silence", 1000, "--max-wait", 1000)) as command:
            url = command.says(r"ready.*(http://[\d.:]+)")
            assert sender.has_subscriber(b"iq", TIMEOUT_S)
            for frames in samples:
                sender.send(frames)
            eventually(lambda: command.stdout)
            assert get(f"{url}/health") == (200, "ok\n")
            families = list(text_string_to_metric_families(get(f"{url}/metrics")[1]))
    return {
        family.name: sorted({f"{key}={value}" for each in family.samples for key, value in each.labels.items()})
        for family in families
        if family.name.startswith("covrx_")
    }
