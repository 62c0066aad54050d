"""What users declare: commands, events, handlers, aggregates and errors. No I/O."""
