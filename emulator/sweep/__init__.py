"""`covsim sweep`: error rates over a grid of cells and methods."""
