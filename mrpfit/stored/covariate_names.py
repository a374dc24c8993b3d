"""The names under which stored digests and chains know the covariates.

A *digest* is a catalogue reduced to sums in fine cells, and a `Tally` holds a catalogue's digests.
A *covariate* is a value that is summed with each object's mass. One of them is the *error proxy*,
which sets the object's mass error, σ dex: it is ln(σ + 0.01), or ln of a group's number of members.
"""

_ERROR_PROXY = "error_proxy"
_STORED_ERROR_PROXY = "trait"


def stored_name_of(covariate: str) -> str:
    """Return the name that files give to one of a `Tally`'s covariates."""
    return _STORED_ERROR_PROXY if covariate == _ERROR_PROXY else covariate


def covariate_stored_as(name: str) -> str:
    """Return a `Tally`'s name for the covariate that a file calls `name`."""
    return _ERROR_PROXY if name == _STORED_ERROR_PROXY else name
