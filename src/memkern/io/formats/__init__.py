"""One module for each kind of file, from its bytes to a `Table` or to `Arrays`."""
