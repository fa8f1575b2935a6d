"""Transition probabilities from a panel: the same people, measured again and again."""
