"""Tests of a fitted model against observables that the fit hardly used."""
