"""The likelihoods of all kinds of data, and the posterior that joins them to a model.

Start with `terms.py`, which defines a *term*: one data set's ln L, as a function of ln dn/dlog10 M
at fixed masses. `posterior.py` turns the terms and their derivatives into functions of the model's
parameters. Each of these modules builds the terms of one kind of data:

    catalog_terms.py     a box, or any catalogue with a known volume at each mass
    cone_terms.py        a light cone whose model evolves, or whose radial density is free
    sliced_cone.py       a light cone whose mass errors follow flux or distance
    group_terms.py       galaxy groups in a cone, or whose mean number of members is fitted
    curve_terms.py       published tables of densities or counts
    expected.py          the data that a model expects, for a forecast

The other modules hold parts of those terms, expected counts, and variants of a term or posterior.
"""
