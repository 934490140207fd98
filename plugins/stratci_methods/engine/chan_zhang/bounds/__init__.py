"""Proved bounds on the probability of an extreme outcome."""
