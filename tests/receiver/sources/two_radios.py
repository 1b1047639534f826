"""A real GNU Radio flowgraph, for the system Python, in which two radios of two channels feed one PUSH sink.

The second starts 2 samples late and loses samples 200 to 236. The first loses 410 to 419. It prints its endpoint.
"""

import sys

import pmt
from gnuradio import blocks, gr, zeromq

SPANS = {"first": [range(410), range(420, 640)], "second": [range(2, 200), range(237, 640)]}

graph, join = gr.top_block(), blocks.streams_to_vector(gr.sizeof_gr_complex, 4)
for antenna, radio in enumerate(["first", "first", "second", "second"]):
    samples, tags = [], []
    for span in SPANS[radio]:
        time = pmt.make_tuple(pmt.from_uint64(5), pmt.from_double(span.start / 1e6))
        tags.append(gr.tag_utils.python_to_tag((len(samples), pmt.intern("rx_time"), time, pmt.intern(radio))))
        samples += [complex(tick, antenna + 1) for tick in span]
    graph.connect(blocks.vector_source_c(samples, tags=tags), (join, antenna))
sink = zeromq.push_sink(gr.sizeof_gr_complex, 4, "tcp://127.0.0.1:*", 100, True, -1)
graph.connect(join, sink)
print(sink.last_endpoint().rstrip("\0"), flush=True)
graph.run()
sys.stdin.read()
