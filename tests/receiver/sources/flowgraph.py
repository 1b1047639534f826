"""A real GNU Radio flowgraph, for the system Python: FILE ANTENNAS pub|push TAGS KEY VLEN ENDPOINT.

It prints its endpoint, starts at a line on stdin, and exits when stdin closes.
"""

import sys

from gnuradio import blocks, gr, zeromq

path, antennas, kind, tags, key, vlen, endpoint = sys.argv[1:]
graph, antennas, vlen = gr.top_block(), int(antennas), int(vlen)
common = (gr.sizeof_gr_complex, vlen, endpoint, 100, tags == "on", -1)
sink = zeromq.pub_sink(*common, key) if kind == "pub" else zeromq.push_sink(*common)
sink.set_max_noutput_items(37)
split = blocks.deinterleave(gr.sizeof_gr_complex)
join = (
    blocks.streams_to_vector(gr.sizeof_gr_complex, antennas)
    if vlen > 1
    else blocks.interleave(gr.sizeof_gr_complex)
)
graph.connect(blocks.file_source(gr.sizeof_gr_complex, path), split)
for antenna in range(antennas):
    graph.connect((split, antenna), (join, antenna))
graph.connect(join, sink)
print(sink.last_endpoint().rstrip("\0"), flush=True)
sys.stdin.readline()
graph.run()
sys.stdin.read()
