"""Devices between the whole delays, and off frequency. A *place* is a delay, and a frequency in cycles a symbol."""
