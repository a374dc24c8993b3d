"""Results as files, text and plots.

What a result looks like:

- `result.py` has the `Result` that every command returns, and the head of every summary.
- `fit_summary.py`, `fit_files.py` and `getdist.py` make the files of `fit` and `sample`.
- `text/` makes the printed tables, the CSV files and the LaTeX table, and `plots/` the figures.

How it reaches the disk without harm to any other file:

- `destination.py` checks the output before the work, and `folder.py` writes a results folder.
- `atomic.py` makes each file appear whole, and `turns.py` lets one run at a time change a folder.
- `guard.py` refuses to replace an input, or a file that mrpfit did not write.
- `record.py`, `job.py`, `config_file.py` and `repeats.py` tell whose results a folder holds.
- `conflicts.py` decides which of those must be kept, and `aside.py` moves them to a new folder.
- `checkpoints.py` saves and resumes a chain, and `chain_identity.py` tells whose chain it is.
"""
