"""Where the blocks lie, and how far the radio's carrier and clock are off: for `covrx align` and `frame.follow`.

The correlator (`coarse`) guesses a block's place, the probe (`fine`) sights its devices, and `fit` makes a grid of
the sightings. `acquisition` does so for a whole capture; `search` and `track` do so as a stream goes by. A PRACH
has a correlator and a probe of its own, in `bursts`.
"""
