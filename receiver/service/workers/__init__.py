"""Where a block is detected: in a thread, a process or a cluster."""
