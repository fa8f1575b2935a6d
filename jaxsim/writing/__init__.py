"""Writes files so that a folder holds all of a run or none of it."""
