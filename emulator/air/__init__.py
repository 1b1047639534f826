"""The emulated air: devices, channels, interference and the radio. `scene.py` puts them together."""
