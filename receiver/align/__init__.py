"""Where the blocks lie, and how far the radio's carrier and clock are off: for `covrx align` and `frame.follow`.

A `finder` goes from samples to sightings of devices. Its correlator (`coarse`) guesses a block's place from symbols
that are `levelled`, first where `loudness` points, and its probe (`fine`) sights the devices there. A PRACH has a
correlator and a probe of its own, in `bursts`. A `track` makes a grid of the sightings.

`acquisition` drives these over a whole capture. As a stream goes by, `search` rations them, and `keeper` decides
which track holds.
"""
