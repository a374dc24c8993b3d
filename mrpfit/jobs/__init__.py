"""One module per subcommand, and the steps they share: settings in, results out."""
