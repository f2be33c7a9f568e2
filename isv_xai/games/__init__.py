"""Cooperative games and the indivisible Shapley value."""
