"""The maximum variance of the tables with a given effect, and the lists of tables whose variance is near it."""
