"""Each kind of catalogue as a `Dataset`, and the warnings about what its files hold.

`catalog_source.py` opens a catalogue and has it read. `completion.py` adds the facts that only its
rows can show, such as where the masses start and whether they are rounded. `prepared.py` gathers
all that is worked out between that reading and the likelihood. The data sets are then a box
(`catalog.py`), a light cone (`cone_catalog.py`, `cone_errors.py`) and groups (`group_catalog.py`).
"""
