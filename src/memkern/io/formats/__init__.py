"""One module for each kind of file, from its bytes to named arrays or to a table."""
