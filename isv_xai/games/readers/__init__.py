"""Games and owners from files."""
