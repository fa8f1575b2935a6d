"""Costs and utilities from records."""
