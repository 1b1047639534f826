"""The running receiver. `pipeline.py` follows a block from source to report."""
