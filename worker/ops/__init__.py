"""Settings, logs, metrics, traces and health."""
