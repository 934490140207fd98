"""One reader for each file format. Each returns a `RawTable`, and imports its library only when it is called."""
