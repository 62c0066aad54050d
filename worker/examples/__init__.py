"""Domains that the demo, the manual and the tests use."""
