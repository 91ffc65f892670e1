"""Shows that the tests can fail: puts one fault at a time into a copy of the source."""
