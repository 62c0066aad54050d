"""The fault campaign: `make soak`."""
