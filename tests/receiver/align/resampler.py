"""A drifting radio, for the system Python: FILE ANTENNAS SKIPPED PPM CYCLES_A_SAMPLE SAMPLES_A_SECOND.

GNU Radio resamples each antenna, turns its carrier, and pushes the samples to a loopback port. This prints the
endpoint, starts at a line on stdin, and exits when stdin closes.
"""

import math
import sys

from gnuradio import blocks, filter, gr, zeromq

path, antennas, skipped, ppm, cycles, rate = sys.argv[1], *map(int, sys.argv[2:4]), *map(float, sys.argv[4:])
graph, SIZE = gr.top_block(), gr.sizeof_gr_complex
split, join = blocks.vector_to_streams(SIZE, antennas), blocks.streams_to_vector(SIZE, antennas)
sink = zeromq.push_sink(SIZE, antennas, "tcp://127.0.0.1:*", 100, True, -1)
graph.connect(blocks.file_source(SIZE * antennas, path, False, skipped), split)
for antenna in range(antennas):
    resampler = filter.mmse_resampler_cc(0, 1 / (1 + 1e-6 * ppm))
    graph.connect((split, antenna), resampler, blocks.rotator_cc(2 * math.pi * cycles), (join, antenna))
graph.connect(join, blocks.throttle(SIZE * antennas, rate), sink)
print(sink.last_endpoint().rstrip("\0"), flush=True)
sys.stdin.readline()
graph.run()
sys.stdin.read()
