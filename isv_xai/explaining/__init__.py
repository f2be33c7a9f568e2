"""Wires the steps together, within a budget."""
