"""One module a file format, each with a cheap scan and a lazy read."""
