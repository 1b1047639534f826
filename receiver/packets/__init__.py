"""The packet that follows each preamble: its format, and the decoding of all of a block's packets together."""
