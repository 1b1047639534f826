"""`covsim bench`: whether this machine can serve a cell."""
