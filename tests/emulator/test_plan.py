import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import emulator
from emulator.plan import command, search, trials
from emulator.plan.needs import Design, Needs
from receiver import Cell, Detector

NEEDS = Needs(
    devices=30,
    interval_s=0.5,
    payload_bytes=1,
    max_offset_hz=50,
    snr_db=0,
    loss=0.05,
    symbol_rate=15e3,
    max_delay=1,
)


def plain_loss(cell, active, blocks, seed):
    blocks, detector = list(emulator.Scene(cell, active=active, seed=seed).blocks(blocks)), Detector(cell)
    return emulator.score([detector.detect(each.samples) for each in blocks], blocks)


def outage(design, _, numbers):
    """Trials of a link that fails whenever a block's energy is under 400."""
    quantiles = NEEDS.loss * ((1 + 1 / NEEDS.loss) ** (np.array(numbers) * 0.618034 % 1) - 1)
    energy = special.gammaincinv(design.antennas, quantiles) * (design.length + design.packet_symbols)
    return ((energy < 400) / trials.density(quantiles, NEEDS.loss)).tolist()


@pytest.mark.parametrize("snr_db", [-20, 0, 20])
@pytest.mark.parametrize("antennas", [2, 4, 8])
def test_the_search_ends_just_over_the_true_length_wherever_it_starts(antennas, snr_db):
    answer = search.shortest(replace(NEEDS, snr_db=snr_db, interval_s=60), antennas, outage)
    true = 400 / special.gammaincinv(antennas, NEEDS.loss)
    assert true <= answer.design.length + answer.design.packet_symbols < 1.45 * true
    assert answer.loss < answer.loss_bound <= NEEDS.loss


def test_needs_that_no_block_meets_get_no_design():
    assert search.shortest(NEEDS, 1, outage) is None
    assert command.chosen([{"antennas": 1, "length": None}]) is None


def test_the_cell_holds_wide_crystals_and_a_period():
    cell = replace(NEEDS, max_offset_hz=20 * 868, least_period_s=0.1).cell(Design(4, 20, 40))
    assert (cell.radio.symbol_rate, cell.radio.max_frequency_offset_hz, cell.block_rate) == (15e3, 17360, 10)
    assert (cell.length, cell.packet.symbols, cell.packet.bytes, cell.detector.memory) == (20, 40, 1, True)


@pytest.mark.long
def test_weighted_trials_measure_what_plain_blocks_do():
    needs, design = replace(NEEDS, interval_s=0.1), Design(2, 24, 56)
    weighted = trials.losses(needs, design, False, 1, range(300))
    low, high = plain_loss(needs.cell(design), needs.load(design), 400, 2).packet_loss_interval
    margin = 2 * np.std(weighted) / 300**0.5
    assert 0.02 < low - margin < np.mean(weighted) < high + margin


@pytest.mark.long
def test_a_planned_cell_holds_on_a_fresh_seed(start, tmp_path):
    needs = "--devices", 30, "--interval-s", 0.2, "--bytes", 1, "--ppm", 0.1, "--loss", 0.05, "--max-delay", 1
    planned = json.loads(start("covsim", "plan", *needs, "--antennas", 4, "--json").succeeds().stdout)["chosen"]
    cell = Cell.load(tmp_path / "cell.toml")
    assert (cell.antennas, cell.length, cell.packet.symbols) == (4, planned["length"], planned["packet_symbols"])
    assert 0 < plain_loss(cell, planned["active"], 600, 7).packet_loss_rate < 0.05
    assert "cell.toml exists" in start("covsim", "plan").refusal()
