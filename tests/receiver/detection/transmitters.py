"""A cell made of GNU Radio's own blocks, for the system Python: SCENE.npz OUT.cf32. Four samples a symbol."""

import sys

import numpy as np
from gnuradio import blocks, channels, filter, gr

FINE, SIZE = 32, gr.sizeof_gr_complex  # delays are made at 32 samples a symbol
scene = dict(np.load(sys.argv[1]))
taps = np.array(filter.firdes.root_raised_cosine(1, FINE, 1, 0.35, 20 * FINE + 1))
taps *= (FINE / 4 / np.sum(taps**2)) ** 0.5


def through(samples, *stages):
    graph, sink = gr.top_block(), blocks.vector_sink_c()
    graph.connect(blocks.vector_source_c(samples.tolist()), *stages, sink)
    graph.run()
    return np.array(sink.data(), np.complex64)


sent = [
    through(
        symbols,
        filter.interp_fir_filter_ccf(FINE, taps.tolist()),
        blocks.delay(SIZE, int(delay) + 7),
        blocks.keep_one_in_n(SIZE, FINE // 4),
        channels.channel_model(frequency_offset=float(frequency)),
    )
    for symbols, delay, frequency in zip(
        scene["symbols"], scene["fine_delays"], scene["cycles_a_sample"], strict=True
    )
]
heard = scene["channels"].T @ np.array([samples[: min(map(len, sent))] for samples in sent])
antennas = [
    through(
        samples, channels.channel_model(noise_voltage=1.0, noise_seed=m + 1), blocks.add_const_cc(scene["dc"][m])
    )
    for m, samples in enumerate(heard)
]
np.array(antennas).T.tofile(sys.argv[2])
