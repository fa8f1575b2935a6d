"""The kernel that follows each person's variables, in cycles or in continuous time."""
