"""Each kind of catalogue as a `Dataset`, and the warnings about what its files hold.

`catalog_source.py` opens a catalogue and has it read. `completion.py` adds what only its objects
can show, and `prepared.py` gathers all that is worked out once. The data sets are then a box
(`catalog.py`), a light cone (`cone_catalog.py`, `cone_errors.py`) and groups (`group_catalog.py`).
"""
