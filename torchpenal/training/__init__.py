"""The training loop, and what it reports, logs and saves."""
