"""Tables in any format, as columns of text, and those columns as numbers, names and times."""
