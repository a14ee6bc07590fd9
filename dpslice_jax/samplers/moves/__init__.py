"""Moves: the steps that propose something, and report how often it is accepted."""
