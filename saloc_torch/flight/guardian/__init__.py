"""What keeps a drone safe, whatever its tracker does."""
