"""The sheets that calculate each scenario's trace and outcomes."""
