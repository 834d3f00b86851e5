"""Each kind of file or object, opened as a `Stored` array."""
