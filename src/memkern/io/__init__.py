"""The readers. Each goes from bytes to a table or to named arrays; `reader.load` joins them."""
