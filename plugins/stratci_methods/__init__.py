"""The built-in plugins. They are found by entry point, so nothing imports this package by name."""
