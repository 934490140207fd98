"""The searches for a lower end, for a margin's P-value, and for a decision on a margin."""
