"""Real servers, real processes and outside peers, for the tests, the soak and the benchmark."""
