"""A traced function: one interpreter, and the analysis of where the function jumps."""
