"""Reading a table from a file as people save it: its cells, then its header, then its values."""
