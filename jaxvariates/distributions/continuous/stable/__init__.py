"""The stable distribution."""
