"""Functions of a variate."""
