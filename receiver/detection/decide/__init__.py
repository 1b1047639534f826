"""The last stage: from a fit to the devices that are declared, and to the signs of a fault."""
