"""Compiled linear algebra for matrices of about 100 rows, where a BLAS call costs more than its work."""
