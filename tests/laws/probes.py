"""For every key of every config, a value that should change the result.

`PROBES` has an entry for each field of each settings class, and a test walks the schema to see
that none is missing. `HARMLESS` lists the keys that may change nothing and stay silent.
"""

from dataclasses import dataclass, field

from scipy import stats

from laws.table import EDGES, OF_FLUX, TRUTH
from mrpfit.config import (
    common,
    cosmo,
    evaluate,
    fit,
    forecast,
    forms,
    mass_errors,
    mass_functions,
    mock,
    observing,
    selection,
    smhm,
    survey,
    systematics,
)
from mrpfit.config.catalogs import CatalogSettings
from mrpfit.config.curves import CurveSettings
from mrpfit.config.model import MeanDensitySettings, ModelSettings
from mrpfit.config.sampler import SamplerSettings
from mrpfit.config.sources import TableSource
from support import TPL


@dataclass(frozen=True)
class Probe:
    """A key's changed value.

    The section is first given the keys that the probed one `needs`, or is replaced by `section`.
    """

    value: object
    needs: dict = field(default_factory=dict)
    section: dict | None = None


# These files are written by `settings.write_inputs`.
AGAINST_MASS = "against_mass.txt"
OTHER_AGAINST_MASS = "other_against_mass.txt"
GRID = "grid.txt"
RADIAL_DENSITY = "radial_density.txt"
COVARIANCE = "covariance.txt"
EARLIER_FIT = "earlier.json"
OTHER_FIT = "other.json"
GALAXY_FIT = "galaxies.json"
EVOLVING_FIT = "evolving.json"

ERF = {"type": "erf", "log_m50": 12.4, "width": 0.3}
POWER_LAW = {"type": "power_law", "kappa": 0.1, "log_pivot": 15}
FLUX_LIMIT = {"type": "flux_limit", "log_m50": 7.5}
IN_GRID = {"type": "grid", "path": GRID}
IN_TABLE = {"type": "table", "path": AGAINST_MASS}
VARIANCE_TABLE = {"path": AGAINST_MASS, "column": 4}
FROM_THEORY = {"sigma": "theory", "theory": {"z": 0.2, "transfer": "EH"}}
SCHECHTER = {"log_mstar": 10.5, "alpha_1": -0.4, "log_phi_1": -2.0}
DOUBLE_SCHECHTER = SCHECHTER | {"alpha_2": -1.45, "log_phi_2": -2.7}
SCHECHTER_FORM = {"form": "schechter", "log_mstar": 10.5, "alpha": -1.3, "log_phi_star": -2.2}
TRENDING = {"sigma": 0.2, "trend": 0.1, "log_pivot": 13}

# What a section holds, if the run has none and one of its keys is to be probed.
STARTS = {
    selection.SelectionSettings: ERF,
    mass_errors.ErrorColumns: {"lower": "flag_low", "upper": "flag_high"},
    mass_errors.ErrorRange: {"sigma": 0.2},
    systematics.PriorSettings: {"normal": [0, 0.1]},
    systematics.CosmicVarianceSettings: {"sigma": 0.05},
    systematics.VarianceTheorySettings: FROM_THEORY["theory"],
    survey.LuminositySettings: {},
    survey.RichnessErrorSettings: {},
    survey.RichnessSettings: {"ln_n": 2.6, "gamma": 0.9, "z_slope": -1.2},
    survey.TplSettings: TPL,
    forms.HaloFormSettings: TRUTH,
    forms.StellarFormSettings: SCHECHTER_FORM,
    mass_functions.CosmologySettings: {"z": 0.1},
    mass_functions.SummarySettings: {"path": EARLIER_FIT},
    mass_functions.SchechterSettings: DOUBLE_SCHECHTER,
    ModelSettings: {},
    SamplerSettings: {},
    MeanDensitySettings: {"omega_m": 0.3, "sigma": 0.5},
    cosmo.TheorySettings: {"transfer": "EH"},
    evaluate.ComparedTheory: {"transfer": "EH"},
}

# A class has the probes of the classes that it extends, unless it gives its own.
PROBES = {
    common.WarningPolicy: {"accept_warnings": ["poor_fit"]},
    common.CommandConfig: {"units": Probe("physical", {"h": 0.7}), "h": 0.61, "output": "out"},
    common.MassLimits: {"log_mmin": 13.0, "log_mmax": 14.0},
    selection.SelectionSettings: {
        "type": Probe("limit_table", section=IN_GRID | {"mass": 1, "distance": 2}),
        "acts_on": Probe("observed_mass", {"acts_on": "true_mass"}),
        "log_m50": Probe(12.6, section=ERF),
        "width": Probe(0.5, section=ERF),
        "slope": Probe(1.9, section=FLUX_LIMIT),
        "kappa": Probe(0.2, section=POWER_LAW),
        "log_pivot": Probe(16, section=POWER_LAW),
        "path": Probe(OTHER_AGAINST_MASS, section=IN_TABLE),
        "mass": Probe(5, section=IN_TABLE),
        "volume": Probe(3, section=IN_TABLE),
        "distance": Probe(4, section=IN_GRID),
        "fraction": Probe(5, section=IN_GRID),
        "column": Probe("twice", section={"type": "vmax", "column": "flag"}),
        "function": Probe(
            lambda m, *_: 0.5 * (m > 13),
            section={"type": "function", "function": lambda m, *_: 1.0 * (m > 13)},
        ),
    },
    mass_errors.ErrorColumns: {"lower": "flag_other", "upper": "flag_other"},
    mass_errors.ErrorRange: {
        "uniform": Probe([0.1, 0.4], section={"uniform": [0.1, 0.2]}),
        "sigma": Probe(0.3, section={"sigma": 0.2}),
        "trend": Probe(-0.1, section=TRENDING),
        "slope": Probe(0.05, section={"sigma": 0.2, "slope": 0.02, "log_pivot": 13}),
        "log_pivot": Probe(14, section=TRENDING),
        "flux_slope": Probe(-0.3, section=OF_FLUX),
        "distance_slope": Probe(0.1, section={"sigma": 0.04, "distance_slope": 0.18}),
        "floor": Probe(0.1, section=OF_FLUX),
        "cap": Probe(0.12, section=OF_FLUX),
    },
    observing.ObservedSettings: {
        "box_size": 250,
        "volume": Probe(2e7, {"box_size": None, "volume": 3e7}),
        "particle_mass": 3e10,
        "selection": ERF,
        "error_distribution": stats.t(30),
        "mass_offset": 0.2,
        "cosmic_variance": 0.05,
        "distance": Probe("distance", {"redshift": None, "distance": "nearer"}),
        "redshift": "lower_redshift",
        "z": 0.5,
        "area": 100,
        "distance_range": Probe([200, 900], {"z_range": None, "distance_range": [200, 800]}),
        "z_range": [0.1, 0.3],
    },
    observing.BoxSettings: {
        "mass_error": 0.3,
        "radial_density": Probe(RADIAL_DENSITY, {"radial_density": "free"}),
    },
    systematics.PriorSettings: {"normal": [0.05, 0.02], "uniform": [0.01, 0.02]},
    systematics.CosmicVarianceSettings: {
        "sigma": 0.1,
        "path": Probe(OTHER_AGAINST_MASS, section=VARIANCE_TABLE),
        "mass": Probe(5, section=VARIANCE_TABLE),
        "column": Probe(6, section=VARIANCE_TABLE),
        "theory": Probe({"z": 1, "transfer": "EH"}, section=FROM_THEORY),
        "correlation_length": 0.6,
        "bin_width": 0.4,
    },
    cosmo.SpectrumSettings: {"omega_b": 0.04, "n_s": 1.0, "transfer": "CAMB"},
    systematics.VarianceTheorySettings: {"z": 1, "omega_m": 0.25, "sigma_8": 0.7},
    survey.LuminositySettings: {"m_star": -20.6, "alpha": -1.2, "phi_star": 0.01},
    survey.RichnessErrorSettings: {"intercept": 0.9, "slope": 0.4, "floor": 0.3},
    survey.RichnessSettings: {"ln_n": 2.5, "gamma": 0.95, "z_slope": -1.0},
    survey.TplSettings: {key: value + 0.05 for key, value in TPL.items()},
    survey.SurveySettings: {
        "z_range": [0.08, 0.11],
        "mag_limit": 19.8,
        "richness": {"ln_n": 2.4, "gamma": 0.9},
        "richness_scatter": 0.2,
        "min_members": 6,
        "area": 300,
        "n_galaxies": Probe(2e5, {"area": None, "n_galaxies": 1e5}),
        "k_correction": 0.1,
        "luminosity_function": {"alpha": -1.2},
        "stellar_mass_function": DOUBLE_SCHECHTER,
        "smhm": "abundance_matching",
        "matched_to": {"z": 0.5},
        "mass_error": {"floor": 0.3},
    },
    survey.DrawnSurveySettings: {
        "cosmic_variance": 0.05,
        "mass_offset": 0.2,
        "light_cone": Probe(True, {"light_cone": False}),
    },
    # The parameters are no fields, and a form changes only with them. See `test_any_form.py`.
    forms.HaloFormSettings: {
        "form": Probe("MRP", section=TRUTH),
        "z": Probe(0.7, section=TRUTH | {"ln_a_z1": 0.1, "z": 0.2}),
    },
    forms.StellarFormSettings: {"form": "Schechter", "quoted_h": 0.65, "z": 0.15},
    mass_functions.CosmologySettings: {"z": 0.3, "omega_m": 0.3, "sigma_8": 0.8},
    mass_functions.SummarySettings: {"path": OTHER_FIT, "z": 0.7},
    mass_functions.SchechterSettings: {
        **{key: value + 0.05 for key, value in DOUBLE_SCHECHTER.items()},
        "quoted_h": 0.65,
        "z": 0.15,
    },
    TableSource: {
        "path": Probe("other.h5", {"data": None, "path": "same.h5"}),
        "data": "OTHER DATA",
        "label": "Another name",
        "where": {"every_other": 1},
        "mass_unit": "1.1 Msun/h",
    },
    CatalogSettings: {
        "mass": "heavier",
        "counts": "twice",
        "mass_error": 0.3,
        "mass_error_kind": Probe("linear", {"mass_error_kind": "dex"}),
        "mass_error_trend": True,
        "multiplicity": "richer",
        "survey": {"z_range": [0.05, 0.2], "area": 400, "min_members": 6, "richness": "fit"},
        "radial_density": Probe("free", {"radial_density": "uniform"}),
        "subhalos": Probe(True, {"data": "WITH SUBHALOES"}),
        "jackknife": Probe(3, {"jackknife": 2, "positions": ["x", "y", "depth"]}),
        "positions": Probe(["x", "y", "y"], {"jackknife": 2, "positions": ["x", "y", "depth"]}),
    },
    CurveSettings: {
        "mass": "heavier",
        "bin_width": 0.04,
        "density": "higher_phi",
        "density_kind": "dn/dlnM",
        "density_unit": "2 h^3 Mpc^-3",
        "error": 0.1,
        "error_kind": "dex",
        "covariance": Probe(COVARIANCE, {"error": None, "error_kind": None}),
        "counts": "more",
        "box_size": 250,
        "volume": Probe(2e7, {"box_size": None, "volume": 3e7}),
        "mass_error": 0.1,
        "cosmic_variance": 0.05,
        "mass_offset": 0.2,
        "z": 0.5,
        "redshift": Probe("every_other", {"z": None}),
    },
    MeanDensitySettings: {"omega_m": 0.2, "sigma": 0.01},
    ModelSettings: {
        "form": "schechter",
        "fixed": {"alpha": -1.8},
        "priors": {"alpha": {"normal": [-1.8, 0.01]}},
        "edges": Probe(EDGES[1:], section={"form": "stepwise", "edges": EDGES}),
        "evolution": {"ln_a": 1},
        "prior_from": EARLIER_FIT,
        "mean_density": {"omega_m": 0.3},
        "tolerance": 0.03,
    },
    SamplerSettings: {
        "walkers": 12,
        "steps": 30,
        "burn": 2,
        "max_steps": 25,
        "seed": 5,
        "hierarchical": True,
        "checkpoint_seconds": 1,
    },
    fit.FitConfig: {
        "catalogs": "OTHER DATA SETS",
        "curves": "OTHER DATA SETS",
        "method": "fit_and_debias",
        "debiased_masses": Probe(True, {"output": "out"}),
        "bootstrap": 10,
        "omega_m": 0.25,
        "model": {"fixed": {"alpha": -1.8}},
        "sampler": {"steps": 40, "walkers": 10},
    },
    mock.PopulationConfig: {
        "mass_function": {"z": 0.5},
        "omega_m": 0.25,
        "seed": 7,
        "box": {"box_size": 80, "log_mmin": 13},
        "survey": {"z_range": [0.09, 0.11], "area": 300, "mag_limit": 19},
    },
    forecast.ForecastConfig: {"model": {"fixed": {"alpha": -1.7}}, "smhm_follows": True},
    cosmo.TheorySettings: {
        "model": "Warren06",
        "overdensity": "500c",
        "sigma_range": [0.6, 2],
        "log_mass_range": [11, 15],
        "around_ht": [-2, 1],
    },
    cosmo.CosmoConfig: {
        "z": 1,
        "omega_m": 0.3,
        "sigma_8": 0.8,
        "method": Probe("theory", {"method": "table3", "theory": None}),
        "theory": {"transfer": "EH", "model": "Warren06"},
    },
    smhm.SmhmConfig: {
        "mass_function": {"z": 0.1},
        "stellar_mass_function": GALAXY_FIT,
        "log_halo_masses": [11.5],
        "log_stellar_masses": [10],
        "scatter": 0.1,
        "fit_range": [10, 14],
    },
    evaluate.ComparedTheory: {
        "model": "Warren06",
        "overdensity": "500c",
        "omega_m": 0.25,
        "sigma_8": 0.7,
    },
    evaluate.EvaluateConfig: {
        "summaries": [OTHER_FIT],
        "labels": ["Another name"],
        "log_mass": [13.3],
        "z": 0.7,
        "volume": 1e8,
        "theory": {"transfer": "EH", "sigma_8": 0.9},
    },
}
