"""Reading a published table: its rows, errors and covariance."""
