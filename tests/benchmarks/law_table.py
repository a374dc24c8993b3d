"""The whole table of laws, of which the tests run a part."""

import logging
import tempfile
from collections import Counter
from contextlib import chdir
from itertools import product
from pathlib import Path

from harness import Figure
from laws import agreement, settings, variations
from laws.passed_on import breaches_of_passing_on
from laws.table import KINDS, MODELS, REFUSED

# The laws provoke many warnings on purpose.
logging.getLogger("mrpfit").addHandler(logging.NullHandler())


def laws(folder):
    """Every pair of a kind of data and a model, by every route, unit and neutral setting."""
    largest = Counter()
    breaches = []
    n_checked = 0
    for kind, model in product(KINDS, MODELS):
        if (kind, model) in REFUSED:
            if not agreement.is_refused_by_name(kind, model):
                breaches.append(f"{kind}, {model}: it is not refused by name")
            continue
        for variation in variations.VARIATIONS:
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                found = agreement.agreement_of(kind, model, variation, Path(scratch))
            if found:
                n_checked += 1
                group = variation.__name__, agreement.sigmas_allowed(kind, model, variation)
                largest[group] = max(largest[group], found.sigmas)
                breaches += [f"{kind}, {model}, {group[0]}: {told}" for told in found.breaches]
    for (name, allowed), sigmas in sorted(largest.items()):
        yield Figure(f"{name}: the largest move, in sigma", sigmas, high=allowed)
    yield from _breach_figures(breaches, f"{n_checked} restated fits")


def passed_on(folder):
    """Every pair's result as its own prior, and as the truth of a forecast."""
    pairs = [pair for pair in product(KINDS, MODELS) if pair not in REFUSED]
    breaches = [
        f"{kind}, {model}: {told}"
        for kind, model in pairs
        for told in breaches_of_passing_on(kind, model)
    ]
    yield from _breach_figures(breaches, f"{len(pairs)} results")


def settings_act(folder):
    """Every key of every command, changed in each kind of run."""
    outcomes = Counter()
    breaches = []
    seen_to_act = set()
    probed = set()
    with tempfile.TemporaryDirectory(dir=folder) as scratch, chdir(scratch):
        settings.write_inputs()
        for run in settings.RUNS:
            for key in settings.keys_probed_in(run):
                outcome = settings.outcome_of(run, key)
                outcomes[outcome] += 1
                probed.add(key[-1])
                if outcome in ("acts", "harmless"):
                    seen_to_act.add(key[-1])
                elif outcome and outcome.startswith("BREACH"):
                    breaches.append(f"{run}, {settings.dotted(key)}: {outcome}")
    # A probe that is only ever refused, or never reached, would prove nothing.
    idle = sorted(f"{section.__name__}.{name}" for section, name in probed - seen_to_act)
    breaches += [f"{field}: its probe acts in no run" for field in idle]
    counted = ", ".join(
        f"{outcomes[name]} {name}" for name in ("acts", "warns", "refused", "harmless")
    )
    yield from _breach_figures(breaches, f"changed keys ({counted})")


def _breach_figures(breaches, among):
    for breach in breaches:
        yield Figure(breach, 1, high=0)
    yield Figure(f"breaches among {among}", len(breaches), high=0)
