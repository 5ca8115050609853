"""A study that waits for its labels: its pool, its ledger and its file."""
