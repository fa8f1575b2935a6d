"""Turns a `Process` into the simpler one that an engine runs, and that into arrays."""
