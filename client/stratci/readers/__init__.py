"""Turns users' files into trials. Whatever could be read in two ways is refused."""
