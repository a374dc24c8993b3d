"""The smooth forms, or families of mass functions, by the names that configs give them.

A form that is listed here works in every command, with every kind of data. See
docs/architecture.md, "A new form".
"""

from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.models.schechter import DOUBLE_SCHECHTER, SCHECHTER

MODELS = {model.name: model for model in (MRP_MODEL, SCHECHTER, DOUBLE_SCHECHTER)}
