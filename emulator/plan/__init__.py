"""`covsim plan`: from what a network needs to the shortest block that serves it."""
