"""Checks on arrays, the fits that users call, and what those return."""
