"""Studies: validation, waves and storage."""
