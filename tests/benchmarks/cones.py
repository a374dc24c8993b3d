"""Light cones: their speed, and whether their error bars hold."""

import numpy as np
import yaml

import mrpfit
from calibration import fits_of_mocks
from harness import MRPFIT, ROOT, Figure, mock_box, race

GALAXIES = {"log_hs": 10, "alpha": -1.3, "beta": 1, "ln_a": -27.5}
LIMIT = {"type": "flux_limit", "log_m50": 5.7, "acts_on": "observed_mass"}
CONE = {"area": 2000, "distance_range": [5, 150], "selection": LIMIT}


def mock_cone(folder, n_objects, **keys):
    """A flux-limited survey, made denser until it holds about `n_objects`."""
    path = folder / f"cone_{n_objects:.0e}.h5"
    if not path.exists():
        denser = GALAXIES | {"ln_a": GALAXIES["ln_a"] + float(np.log(n_objects / 5600))}
        mrpfit.mock({"mass_function": denser, "box": CONE | keys, "seed": 1}, output=path)
    return path


def cone_fit(folder):
    cone = mock_cone(folder, 1e7, mass_error={"uniform": [0.05, 0.3]})
    fit = [*MRPFIT, "fit"]
    common = ["--no-plots", "-o", folder / "out"]
    box, *cones = race(
        [*fit, mock_box(folder, 1e7), *common],
        [*fit, cone, *common],
        [*fit, cone, *common, "--set", "catalogs.0.radial_density=free"],
    )
    for name, run in zip(("uniform", "free"), cones, strict=True):
        detail = f"{run.seconds:.2f} s against {box.seconds:.2f} s"
        yield Figure(
            f"1e7 in a {name} cone, over a box", run.seconds / box.seconds, high=8, detail=detail
        )
        yield Figure(f"1e7 in a {name} cone: peak MB", run.megabytes, high=400)


def _coverage(label, summaries, truth):
    for name, value in truth.items():
        entries = [summary["parameters"][name] for summary in summaries]
        pulls = [(entry["value"] - value) / entry["error"] for entry in entries]
        ends = np.array([entry["interval_68"] for entry in entries], dtype=float)
        held = ~(ends[:, 0] > value) & ~(ends[:, 1] < value)
        yield Figure(f"{label}: mean pull of {name}", np.mean(pulls), -0.3, 0.3)
        yield Figure(f"{label}: {name} in its 68% interval, %", 100 * held.mean(), 61, 76)


def clustered_cones(folder):
    keys = {
        "mass_error": {"uniform": [0.05, 0.2]},
        "radial_density": ROOT / "configs/wall_and_void.csv",
    }
    config = {"mass_function": GALAXIES, "box": CONE | keys}
    summaries = fits_of_mocks(
        config, 500, {"catalogs.0.radial_density": "free", "model.form": "schechter"}
    )
    truth = {"log_mstar": 10, "alpha": -1.3, "log_phi_star": 10 - 27.5 / np.log(10)}
    yield from _coverage("clustered cone", summaries, truth)


def fitted_richness(folder):
    config = yaml.safe_load((ROOT / "configs/mock_deep_groups.yaml").read_text())
    del config["seed"]
    truth = dict(config["mass_function"])
    summaries = fits_of_mocks(config, 500, {"model.fixed.beta": truth.pop("beta")})
    yield from _coverage("fitted richness", summaries, truth)
