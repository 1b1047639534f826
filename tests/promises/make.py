"""Write a release's files into the current folder. README.md says how to run this."""

import json
import re
import runpy
import subprocess
from pathlib import Path

import msgpack
import numpy as np

from receiver import Cell, Chunk
from receiver.feedback import encode, grant
from receiver.wire import iq, report
from receiver.wire.envelope import pack
from tests.processes import Command

ATTRIBUTES = "devices length antennas max_delay block_length edge_snr_db noise_power period offset sample_rate"
surface = runpy.run_path(str(Path(__file__).with_name("surface.py")))


def shell(line):
    subprocess.run(line, shell=True, check=True)


shell("covrx init paper.toml --preset paper && covrx init sdr.toml --preset sdr")
small = "--antennas 8 --devices 30 --length 24 --max-delay 2"
shell(f"covrx init small.toml {small} --preambles gaussian.npy")
shell(f"covrx init qpsk.toml {small} --kind qpsk --seed 7 --preambles qpsk.npy")
text = Path("small.toml").read_text().replace("-6.1", "10.0").replace("# noise_power = 4.074", "noise_power = 0.1")
Path("small.toml").write_text(text)
text = re.sub(r"(?m)^(devices|length|kind|seed) =.*\n", "", text).replace('# file = "preambles', 'file = "qpsk')
text = text.replace("# levels", "levels").replace('"fast-bcd"', '"bayes"').replace('code = "set"', 'code = "hash"')
Path("own.toml").write_text(text)
Path("levels.txt").write_text("".join(f"{10 + device / 4}\n" for device in range(30)))

shell("covsim record scene --cell small.toml --blocks 6 --active 3")
shell("covrx run --cell small.toml --source scene --log reports.jsonl")
shell("covrx summary reports.jsonl --json > summary.json")
points = "--active 3 --antennas 2,8 --methods fast-bcd,cs --blocks 10"
shell(f"covsim sweep --cell small.toml --out sweep {points} --workers 1")
shell("rm sweep/*.png")

cell = Cell.load("small.toml")
samples = np.fromfile("scene.sigmf-data", "<c8").reshape(-1, cell.antennas)
reports = [json.loads(line) for line in Path("reports.jsonl").read_text().splitlines()]
messages = {
    "iq": [iq.encode(Chunk("s", at, samples[at : at + 40]), cell.fingerprint) for at in (0, 40)],
    "report": [pack(report.TOPIC, each) for each in reports],
    "grant": [pack(grant.TOPIC, grant.Scheduler(cell).grant(each)) for each in reports],
}
Path("messages.msgpack").write_bytes(msgpack.packb(messages))

cells = {}
for name in "paper", "sdr", "small", "qpsk", "own":
    cell = Cell.load(f"{name}.toml")
    granted = encode(cell, {3: 2, 17: 0, 29: 1.3})
    cells[name] = {
        "attributes": {key: getattr(cell, key) for key in [*ATTRIBUTES.split(), "fingerprint"]},
        "grant": [granted.bits.hex(), granted.pilot_bits, granted.timing_bits],
        "assignments": {device: each._asdict() for device, each in granted.assignments.items()},
    }
facts = {
    "cells": cells,
    "commands": surface["commands"](),
    "calls": surface["calls"](),
    "metrics": surface["metrics"](lambda *words: Command(words, "."), "small.toml", messages["iq"]),
}
Path("facts.json").write_text(json.dumps(facts, indent=1) + "\n")
