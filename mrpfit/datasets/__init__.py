"""Turn a config's settings and its files into data sets, each with a likelihood to be fitted.

`dataset.py` defines what every kind of data set gives a fit, and `from_config/` opens them all.
"""
