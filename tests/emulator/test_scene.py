import numpy as np
import pytest

from emulator.emit import chunks
from emulator.scene import Scene
from receiver.framing import Framer


def test_the_samples_have_the_models_covariance(cell):
    cell = cell.replace(antennas=40_000)
    block, truth = Scene(cell, 5, 0).draw(0)
    expected = np.eye(cell.block_length, dtype=complex)
    for device, delay in zip(truth.devices, truth.delays, strict=True):
        atom = np.pad(cell.preambles[device], (delay, cell.max_delay - delay))
        expected += 10 ** (cell.edge_snr_db / 10) * np.outer(atom, atom.conj())
    whitened = np.linalg.solve(np.linalg.cholesky(expected * cell.noise_power), block)
    assert np.abs(whitened @ whitened.conj().T / cell.antennas - np.eye(cell.block_length)).max() < 0.025  # 5σ


@pytest.mark.parametrize("frame", [{}, {"period": 90, "offset": 200}])
def test_chunks_straddle_blocks_and_frame_back_into_them(cell, frame):
    scene = Scene(cell.replace(frame=frame), 5, 0)
    stream, framer = list(chunks(scene, "s", 6, lambda *_: None)), Framer(scene.cell)
    assert scene.cell.period % len(stream[0].samples)
    blocks = [block.samples for chunk in stream for block in framer.push(chunk)]
    assert np.array_equal(blocks, [scene.draw(n)[0] for n in range(6)])
