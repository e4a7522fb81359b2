"""The laws behind a user's density."""
