"""Trends in prevalence, projected."""
