"""Figures. Each function takes computed results and returns a matplotlib figure."""
