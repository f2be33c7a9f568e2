"""The explanation: its fields, its file, and how far to trust it."""
