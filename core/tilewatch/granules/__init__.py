"""Products described as data, and the only code in the library that opens files."""
