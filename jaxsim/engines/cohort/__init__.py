"""The cohort engine: expected values, with gradients."""
