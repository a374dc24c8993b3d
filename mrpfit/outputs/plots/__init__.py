"""Figures, each as PNG and PDF.

Each `plot_…` function returns the content of its files by name, and writes nothing. It hands a
function that draws the figure to `figures.render`. matplotlib is slow to import, so that is done
only when a figure is drawn.
"""
