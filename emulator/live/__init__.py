"""`covsim live`: the emulator, the receiver and the feedback stage as real processes, scored."""
