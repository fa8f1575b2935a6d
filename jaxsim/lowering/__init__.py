"""Turns each section of a model file into its part of a `Process`."""
