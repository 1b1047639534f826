"""All compiled code, for matrices so small that a BLAS call costs more than its work.

Rows are padded to whole vector registers here, and nowhere else: other stages pass and get plain arrays.
"""
