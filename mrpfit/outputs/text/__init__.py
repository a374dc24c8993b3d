"""Results as text: the printed tables, the CSV files, the LaTeX table and a notebook's view."""
