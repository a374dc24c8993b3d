"""YAML to validated, typed settings.

Each command has a config class, whose sections are settings classes. docs/config.md describes
every key for users.

pydantic publishes the docstring of a settings class in the JSON schema that `mrpfit example
--schema` prints. So most classes in a schema are explained in comments, as are the keys.
"""
