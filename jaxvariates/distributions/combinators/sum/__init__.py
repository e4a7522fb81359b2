"""Sums of independent terms."""
