"""The keys of a model file, and scenarios laid over them."""
