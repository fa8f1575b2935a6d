"""Transitions from cross-sections, after Gentleman, Robertson and Tomiak (1990)."""
