"""What each halo finder's files say of themselves.

A finder's module has a function `recognise`, which returns the `Catalog` of one file, or None if
the file is of another format. `catalogs/find.py` lists those modules. The others hold what the
readers share or build on, and `sage.py` marks the central galaxies in a plain table.
"""
