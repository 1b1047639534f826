"""`covsim calibrate`: fitting the table of the detector's threshold."""
