"""The boxes and surveys that `mock` draws and that `forecast` judges."""
