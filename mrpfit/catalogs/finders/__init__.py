"""What each halo finder's files say of themselves; one module for each.

Each has a function `recognise`, which returns the `Catalog` of one file, or None if the file is of
another format. `catalogs/find.py` lists them.
"""
