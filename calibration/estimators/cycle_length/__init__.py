"""Transition matrices for another length of cycle."""
