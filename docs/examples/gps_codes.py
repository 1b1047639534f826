"""Write gps.npy: the C/A codes of the GPS satellites, as IS-GPS-200 defines them. Device n is PRN n + 1."""

import numpy as np
from scipy.signal import max_len_seq

# The chips by which each satellite delays the second shift register.
DELAYS = [5, 6, 7, 8, 17, 18, 139, 140, 141, 251, 252, 254, 255, 256, 257, 258]
DELAYS += [469, 470, 471, 472, 473, 474, 509, 512, 513, 514, 515, 516, 859, 860, 861, 862]

first = max_len_seq(10, taps=[7])[0]
second = max_len_seq(10, taps=[8, 7, 4, 2, 1])[0]
np.save("gps.npy", [1.0 - 2.0 * (first ^ np.roll(second, delay)) for delay in DELAYS])
