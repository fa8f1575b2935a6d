"""Warnings of input that is valid, but surely not meant."""
