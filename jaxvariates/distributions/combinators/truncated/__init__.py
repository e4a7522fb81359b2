"""A distribution conditioned on an interval."""
