"""Several sites: each one's evidence in, and one report a block out. Nothing here has a socket or a clock."""
