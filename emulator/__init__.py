"""The emulated cell, and the experiments that score the receiver against it."""
