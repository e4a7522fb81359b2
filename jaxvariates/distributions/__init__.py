"""Named families, combinators, and distributions made from a function or from data."""
