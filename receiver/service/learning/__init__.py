"""What earlier blocks teach the detector, at a fixed lag."""
