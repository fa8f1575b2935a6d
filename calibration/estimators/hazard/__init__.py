"""Parametric hazards from incidence."""
