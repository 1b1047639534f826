"""Writing samples and detections as SigMF."""
