"""Drives any engine, once or over the draws."""
