"""Readings from the log to an MQTT broker, each at least once."""
