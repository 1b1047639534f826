"""The running pipeline, and its metrics, warnings, recorder and steering of the threshold."""
