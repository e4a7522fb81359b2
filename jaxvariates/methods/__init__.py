"""One module for each generation method."""
