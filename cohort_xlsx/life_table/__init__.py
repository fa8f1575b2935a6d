"""A tensor cohort as a proportional multistate life table."""
