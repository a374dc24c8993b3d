"""Files to blocks of columns, with what the files say about them."""
