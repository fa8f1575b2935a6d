"""Deterministic sensitivity analysis."""
