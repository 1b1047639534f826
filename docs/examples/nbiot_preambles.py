"""Write nbiot.npy: an NB-IoT cell's NPRACH preambles of format 0, as 3GPP TS 36.211, section 10.1.6, defines them.

Device n starts on subcarrier n. A preamble is 32 groups, each one tone, which hop by the cell's identity.
"""

import numpy as np

CELL_ID, GROUPS = 145, 32
RATE, SPACING = 80_000, 3750  # symbols a second, and Hz
GROUP, PREFIX = 112, 16 / 3  # symbols

# The standard's pseudo-random bits.
x1, x2 = [1] + [0] * 30, [CELL_ID >> n & 1 for n in range(31)]
for n in range(1600 + 3 * GROUPS):
    x1.append(x1[n + 3] ^ x1[n])
    x2.append(x2[n + 3] ^ x2[n + 2] ^ x2[n + 1] ^ x2[n])
bits = np.array(x1[1600:]) ^ x2[1600:]

# Each four groups start from a pseudo-random subcarrier, and hop by 1, by 6, and by 1 again.
jumps = np.cumsum([bits[10 * t + 1 : 10 * t + 10] @ 2 ** np.arange(9) % 11 + 1 for t in range(GROUPS // 4)])
jumps[0] = 0
first = (np.arange(12)[:, None] + jumps) % 12
third = ((first ^ 1) + 6) % 12
subcarriers = np.stack([first, first ^ 1, third, third ^ 1], axis=2).reshape(12, GROUPS, 1)

# A group's phase starts afresh against the carrier. The middle of our band gains half a cycle a group on it.
cycles = (subcarriers - 5.5) * SPACING / RATE * (np.arange(GROUP) - PREFIX) + np.arange(GROUPS)[:, None] / 2
np.save("nbiot.npy", np.exp(2j * np.pi * cycles).reshape(12, -1))
