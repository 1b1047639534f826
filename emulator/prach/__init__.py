"""`covsim prach`: the receiver against the PRACH requirements of 3GPP TS 38.104, section 8.4."""
