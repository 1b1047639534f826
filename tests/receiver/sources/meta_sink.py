"""GNU Radio's File Meta Sink, for the system Python: it copies `ramp.cf32`, of 4 antennas, to two recordings.

At item 130 a timestamp shows that 45 samples were lost, and at item 20 another tag starts a segment.
"""

import numpy as np
import pmt
from gnuradio import blocks, gr

RATE, START = 1000, 1_767_607_200


def tag(item, key, value):
    return gr.tag_utils.python_to_tag((item, pmt.intern(key), value, pmt.PMT_F))


def time_tag(item, index):
    return tag(item, "rx_time", pmt.make_tuple(pmt.from_uint64(START), pmt.from_double(index / RATE)))


tags = [time_tag(0, 0), tag(20, "rx_freq", pmt.from_double(868e6)), time_tag(130, 175)]
for name, is_detached in ("attached.dat", False), ("detached.dat", True):
    graph, source = gr.top_block(), blocks.vector_source_c(np.fromfile("ramp.cf32", "<c8"), False, 4, tags)
    sink = blocks.file_meta_sink(32, name, RATE, 1, blocks.GR_FILE_FLOAT, True, 64, pmt.make_dict(), is_detached)
    graph.connect(source, sink)
    graph.run()
    sink.close()
