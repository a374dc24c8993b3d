"""One module for each subcommand. These are the Python API.

A command that takes a config has two functions in its module.

- The one with the command's name loads the config, calls `check`, does the work, and returns a
  `Result`. Its decorator `recording` gathers the warnings of the run, and `naming_keys` turns the
  engine's errors into messages that name the config key to change.
- `check` validates the settings, the inputs and the output before any slow work, and returns what
  it has opened on the way. `--check` calls it alone. The command line and `example --schema` take
  the command's class of config from the annotation of its argument `config`.
"""
