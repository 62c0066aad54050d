"""Delivers committed events to event handlers, or to whatever else follows the store."""
