"""Mass functions: the forms that are fitted, and those that theory predicts."""
