"""`covsim calibrate`: fitting the caution of the detector's threshold."""
