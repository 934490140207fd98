"""The searches for a lower end, a margin's P-value and a decision."""
