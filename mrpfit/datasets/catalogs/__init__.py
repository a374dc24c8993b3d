"""Each kind of catalogue as a `Dataset`, and the warnings about what its files hold."""
