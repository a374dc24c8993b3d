"""The smooth forms. One that is listed here works in every command, with every kind of data."""

from mrpfit.engine.models.mrp_model import MRP_MODEL
from mrpfit.engine.models.schechter import DOUBLE_SCHECHTER, SCHECHTER

MODELS = {model.name: model for model in (MRP_MODEL, SCHECHTER, DOUBLE_SCHECHTER)}
