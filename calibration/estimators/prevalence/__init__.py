"""Targets from the records of a survey."""
