"""The log of reports, in JSON Lines."""
