"""The random stream, the rejection loop, the Distribution base, checks and sharding."""
