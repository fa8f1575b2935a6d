"""From an engine's totals to estimates and long tables."""
