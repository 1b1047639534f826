"""From a source to the blocks that wait for a worker."""
