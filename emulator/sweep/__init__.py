"""`covsim sweep`: error rates over combinations of cells and methods."""
