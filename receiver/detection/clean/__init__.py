"""The first stage: from a block's samples to an observation that the model fits."""
