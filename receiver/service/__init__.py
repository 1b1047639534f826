"""The running pipeline: workers, order, log and shutdown."""
