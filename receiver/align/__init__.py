"""`covrx align`: where the blocks lie in a recording, and how far the radio's carrier and clock are off."""
