"""Runs a command: source, decide, append. Knows no AMQP."""
