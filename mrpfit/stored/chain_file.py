"""`chain.h5`: a chain as emcee's HDFBackend reads it, and the state that resumes it.

The walkers move in *coordinates* in which the posterior is nearly a unit Gaussian, one for each of
the F free parameters. Of the P parameters in all, D vary as results report them. Fitted and
reported parameters differ only under `model.mean_density`: the amplitude is then fitted as ln of
the share of matter in haloes, and reported as ln A, which varies even if that share is fixed.

With S steps (burn-in included) and W walkers, the layout is:

    attributes           `format`, `format_version`, the D `parameter_names`, and the `release`
                         of mrpfit that saved it, which 0.1.0 did not record
    mcmc                 emcee's group. Its attributes are `version`, `nwalkers`, `ndim`,
                         `has_blobs`, `iteration`, and `random_state_0` to `random_state_4`
    mcmc/chain           (S, W, D) parameters, as results report them
    mcmc/log_prob        (S, W) values of ln L + ln prior
    mcmc/accepted        (W,) numbers of steps at which each walker moved
    resume               mrpfit's group. Its attribute `peaked` says whether the posterior has a
                         maximum at the best fit
    resume/identity      JSON that says what was sampled, and how
    resume/best_fit      (P,) parameters as they are fitted, about which the coordinates were built
    resume/covariance    (P, P), from the curvature there
    resume/positions     (W, F) last positions of the walkers, in those coordinates
    resume/log_prob      (W,) values of ln posterior there, with the coordinates' Jacobian
"""

import io
import json
from pathlib import Path

import h5py

from mrpfit.engine.inference.chain import Chain
from mrpfit.engine.inference.laplace import Laplace
from mrpfit.engine.inference.walkers import Ensemble
from mrpfit.errors import InputError
from mrpfit.stored.formats import CHAIN, check_version
from mrpfit.version import __version__

_RANDOM_STATE_PARTS = 5  # the length of numpy's `RandomState.get_state()`


class UnreadableChainError(InputError):
    """The file is damaged, or is not a chain that mrpfit wrote."""


def chain_bytes(chain: Chain) -> bytes:
    """Return the file. It is built in memory, so that HDF5 never meets a full disk or a lock."""
    datasets = {
        "mcmc/chain": chain.samples,
        "mcmc/log_prob": chain.log_prob,
        "mcmc/accepted": chain.accepted,
        "resume/identity": json.dumps(chain.identity),
        "resume/best_fit": chain.laplace.theta,
        "resume/covariance": chain.laplace.covariance,
        "resume/positions": chain.ensemble.positions,
        "resume/log_prob": chain.ensemble.log_prob,
    }
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs["format"] = CHAIN.name
        file.attrs["format_version"] = CHAIN.version
        file.attrs["parameter_names"] = chain.names
        file.attrs["release"] = __version__
        mcmc = file.create_group("mcmc")
        _write_emcee_attributes(mcmc, chain)
        resume = file.create_group("resume")
        resume.attrs["peaked"] = chain.laplace.peaked
        for name, values in datasets.items():
            file.create_dataset(name, data=values, track_times=False)
    return buffer.getvalue()


def _write_emcee_attributes(mcmc: h5py.Group, chain: Chain) -> None:
    """Give the group the attributes that emcee's HDFBackend expects."""
    import emcee

    n_steps, n_walkers, n_dimensions = chain.samples.shape
    mcmc.attrs.update(
        version=emcee.__version__,
        nwalkers=n_walkers,
        ndim=n_dimensions,
        has_blobs=False,
        iteration=n_steps,
    )
    for index, part in enumerate(chain.ensemble.random_state):
        mcmc.attrs[f"random_state_{index}"] = part


def read_chain(path: Path) -> Chain | None:
    """Return the chain in a file, or None if there is no such file.

    Raises
    ------
    UnreadableChainError
        If the file is damaged, or is not a chain that mrpfit wrote.
    """
    try:
        # One read of the whole file cannot straddle another run's checkpoint.
        with h5py.File(io.BytesIO(path.read_bytes()), "r") as file:
            if file.attrs["format"] != CHAIN.name:
                raise KeyError("format")
            check_version(CHAIN, int(file.attrs["format_version"]), path)
            return _chain_in(file)
    except FileNotFoundError:
        return None
    except (OSError, KeyError, RuntimeError) as error:
        raise UnreadableChainError(f"{path} is damaged, or is not an mrpfit chain") from error


def _chain_in(file: h5py.File) -> Chain:
    """Return the chain in an open file whose format has been checked."""
    mcmc = file["mcmc"]
    resume = file["resume"]
    random_state = tuple(
        mcmc.attrs[f"random_state_{index}"] for index in range(_RANDOM_STATE_PARTS)
    )
    return Chain(
        identity=json.loads(resume["identity"][()]),
        names=list(file.attrs["parameter_names"]),
        laplace=Laplace(
            resume["best_fit"][:], resume["covariance"][:], peaked=bool(resume.attrs["peaked"])
        ),
        ensemble=Ensemble(resume["positions"][:], resume["log_prob"][:], random_state),
        samples=mcmc["chain"][:],
        log_prob=mcmc["log_prob"][:],
        accepted=mcmc["accepted"][:],
        from_first_release="release" not in file.attrs,
    )
