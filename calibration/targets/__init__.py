"""Targets: reading them, and what a model says for each."""
