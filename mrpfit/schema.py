"""A config's JSON Schema, as loose as the reader: one item needs no list, and 1e9 is a number."""

from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

_FROM_PYTHON = ("data", "function", "error_distribution")
_NUMBER_AS_TEXT = {"type": "string", "pattern": r"^[-+]?[\d.]+([eEdD][-+]?\d+)?$"}
_RENAMED = {
    "oneOf": "anyOf",
    "ge": "minimum",
    "le": "maximum",
    "gt": "exclusiveMinimum",
    "lt": "exclusiveMaximum",
}


class _Generator(GenerateJsonSchema):
    def function_plain_schema(self, schema: Any) -> dict[str, Any]:
        """Only a path is checked by a plain function."""
        return {"type": "string"}


def schema_of(config: type[BaseModel], *, grids: bool) -> dict[str, Any]:
    """With `grids`, any key of a box or a survey may hold a list of its values."""
    schema = _loosened(config.model_json_schema(schema_generator=_Generator))
    for name, section in schema.get("$defs", {}).items() if grids else ():
        if name != "ModelSettings":
            for key, value in section["properties"].items():
                section["properties"][key] = {"anyOf": [value, {"type": "array", "items": value}]}
    return {"$schema": _Generator.schema_dialect, **schema}


def _loosened(node: Any) -> Any:
    if isinstance(node, list):
        return [_loosened(each) for each in node]
    if not isinstance(node, dict):
        return node
    found: dict[str, Any] = {}
    for key, value in node.items():
        if key in ("properties", "$defs"):
            found[key] = {
                name: _loosened(each) for name, each in value.items() if name not in _FROM_PYTHON
            }
        elif key == "default":
            found[key] = value
        elif key != "title":
            found[_RENAMED.get(key) or key] = _loosened(value)
    if found.get("$ref", "").endswith("/CosmicVarianceSettings"):
        return {"anyOf": [found, {"type": "number"}, {"const": "theory"}]}
    if "properties" in found:
        return found | {"additionalProperties": False}
    if found.get("type") in ("number", "integer"):
        return {"anyOf": [found, _NUMBER_AS_TEXT]}
    if found.get("type") == "string" and not {"enum", "const"} & found.keys():
        return found | {"type": ["string", "number", "boolean"]}
    if found.get("type") == "array" and found.get("items"):
        return {"anyOf": [found, found["items"]]}
    return found
