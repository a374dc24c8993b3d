"""The likelihoods of all kinds of data, and the posterior that joins them to a model.

Start with `terms.py`, which says what a likelihood term is, and `posterior.py`, which applies the
chain rule. The other modules build the term of one kind of data:

    catalog_terms.py     a box, or any catalogue with a known volume at each mass
    cone_terms.py        a light cone whose model evolves, or whose radial density is free
    sliced_cone.py       a light cone whose mass errors follow flux or distance
    group_terms.py       galaxy groups in a cone, or of a richness that is fitted
    curve_terms.py       published tables of densities or counts
    expected.py          the data that a model expects, for a forecast
"""
