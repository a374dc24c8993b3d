"""The JSON Schema of a config, with which an editor can check one as it is typed.

pydantic's schema describes the settings once they are validated. The reader of configs accepts more
than that: one item needs no list, and 1e9, which YAML takes for text, is a number. So pydantic's
schema is *loosened* here, until it is as lenient as the reader.
"""

from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

Schema = dict[str, Any]

# These keys hold Python objects, so no file can set them.
_PYTHON_ONLY_KEYS = ("data", "function", "error_distribution")
_NUMBER_AS_TEXT = {"type": "string", "pattern": r"^[-+]?[\d.]+([eEdD][-+]?\d+)?$"}
_RENAMED_KEYWORDS = {
    # Once they are loosened, a value may match more than one of the alternatives.
    "oneOf": "anyOf",
    # pydantic leaves some bounds under its own names.
    "ge": "minimum",
    "le": "maximum",
    "gt": "exclusiveMinimum",
    "lt": "exclusiveMaximum",
}


class _Generator(GenerateJsonSchema):
    """pydantic's generator of schemas, which is taught here how to describe a path."""

    def function_plain_schema(self, schema: Any) -> Schema:
        """Return the schema of a path, which is the only value that a plain function checks."""
        return {"type": "string"}


def schema_of(config: type[BaseModel], *, grids: bool) -> Schema:
    """Return the JSON Schema of one command's class of config.

    With `grids`, a key may hold a list of its values, as those of a forecast's box or survey do.
    The schema allows that in every kind of section but `ModelSettings`.
    """
    schema = _loosened(config.model_json_schema(schema_generator=_Generator))
    if grids:
        for name, section in schema.get("$defs", {}).items():
            # A forecast fits one model to every design.
            if name != "ModelSettings":
                _allow_lists(section["properties"])
    return {"$schema": _Generator.schema_dialect, **schema}


def _allow_lists(properties: dict[str, Schema]) -> None:
    """Let each key of a section hold a list of its values, as well as one. This acts in place."""
    for key, one_value in properties.items():
        properties[key] = {"anyOf": [one_value, {"type": "array", "items": one_value}]}


def _loosened(node: Any) -> Any:
    """Return any part of pydantic's schema, with it and all that it contains loosened."""
    if isinstance(node, list):
        return [_loosened(item) for item in node]
    if isinstance(node, dict):
        return _with_other_spellings(_with_loosened_contents(node))
    return node


def _with_loosened_contents(node: Schema) -> Schema:
    """Return a schema without its title, and with what it contains loosened."""
    schema: Schema = {}
    for keyword, value in node.items():
        if keyword in ("properties", "$defs"):
            # The keys of these two are names, and not keywords.
            schema[keyword] = {
                name: _loosened(part)
                for name, part in value.items()
                if name not in _PYTHON_ONLY_KEYS
            }
        elif keyword == "default":
            schema[keyword] = value
        elif keyword != "title":
            schema[_RENAMED_KEYWORDS.get(keyword, keyword)] = _loosened(value)
    return schema


def _with_other_spellings(schema: Schema) -> Schema:
    """Return one value's schema, with the other ways in which the reader lets it be written.

    A section is instead made stricter, since the reader refuses a key that it does not know.
    """
    if schema.get("$ref", "").endswith("/CosmicVarianceSettings"):
        # The section `cosmic_variance` may be written as just the value of its `sigma`.
        return {"anyOf": [schema, {"type": "number"}, {"const": "theory"}]}
    if "properties" in schema:
        return schema | {"additionalProperties": False}

    json_type = schema.get("type")
    if json_type in ("number", "integer"):
        return {"anyOf": [schema, _NUMBER_AS_TEXT]}
    if json_type == "string" and "enum" not in schema and "const" not in schema:
        # YAML reads a name such as 200 or `no` as a number or a boolean.
        return schema | {"type": ["string", "number", "boolean"]}
    if json_type == "array" and schema.get("items"):
        return {"anyOf": [schema, schema["items"]]}
    return schema
