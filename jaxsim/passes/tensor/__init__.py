"""A cohort as a tensor with an axis for each discrete variable, split into independent chains."""
