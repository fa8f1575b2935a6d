"""Distributions and streams of random numbers."""
