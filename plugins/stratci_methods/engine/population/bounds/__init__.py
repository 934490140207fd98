"""Proved bounds on the tail probabilities of given risks, or of all the risks in a cell."""
