"""The guard of what is released: the values that a key gives, the names, and what users have stored."""
