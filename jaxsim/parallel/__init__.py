"""Shares blocks of work among devices and hosts, and saves their sums so far."""
