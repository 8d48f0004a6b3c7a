"""A digest of the options that make a result what it is, as each format of the ledger has it."""

import hashlib
import json
from dataclasses import fields
from typing import Any

import numpy as np
from torch import Tensor, nn

from deblur.batch.job import Job
from deblur.batch.ledger import digest
from deblur.diagnosis.given import Given
from deblur.diagnosis.psf.given import Light
from deblur.files.kernels import locate
from deblur.formation.optics import Optics
from deblur.priors.learned import LearnedPrior


def digests_of(job: Job, preview: bool) -> dict[int, str]:
    """By the ledger's format."""
    return {1: _format_1(job, preview), 2: _format_2(job, preview)}


def _format_2(job: Job, preview: bool) -> str:
    """What the user asked for, by the flags' names, with each file as the digest of its bytes.

    Defaults are left out, so neither new options nor new code or weights change it.
    """
    asked = job.options
    given = asked.non_defaults("diagnosis", "restoration")
    given |= {name: digest(path) for name, path in asked.files.items()}
    if "kernel" in given:
        each = asked.kernel if isinstance(asked.kernel, tuple) else [asked.kernel]
        given["kernel"] = list(map(_kernel_source, each))
    flags = {"crop": job.crop, "hdu": job.hdu, "preview": preview, "no_location": job.no_location}
    return _sha256(json.dumps(given | {k: v for k, v in flags.items() if v}, sort_keys=True))


def _kernel_source(text: str) -> str:
    path, choice = locate(text)
    return f"{content}:{choice}" if (content := digest(path)) else text


# Format 1 digested the objects that 5f71295 made of the options, by their classes' and fields'
# names. What follows describes those objects, and must never change.
_PACKAGED_NETWORK = "5ef3454825512eb16597cf2738a9dbcc322e616a105b92670246cd2c16c6ca80"
# Three solvers are missing: their digests held a memory address, and never matched again.
_SOLVERS = {
    "alternated-inertial-cq": "f309fc1b37430020c0c69c8ba9e5d1a896b5a467162d630bbcd4a19a1774c8db",
    "qu-xiu": "711c0c9fd5ffcedbfcd0f7a5c1573ad93be3362fc3e93e5daec7ba0ebff4af5e",
    "cq": "7d7feceef17943b73b62c045e4cb778a3f580c6170c27a922bbf35febc426958",
    "relaxed-cq": "f7f98b141c7bde89b6ecee8d2be4952e9f9c0903fc9b3f0be838feb2ed5f80b4",
    "armijo-cq": "0c6aa3ba89597866db64f2cce0306e8f784cf8f2bdb76efded8f2f1d924f274d",
    "lopez": "67519af66e075d8350bab5760f5ececd23add3d7db860abbbcd966bf00b86c3b",
    "dang": "987d319f20ff416b0cf6478810934e49a3d8fabcb6635e1c80a005bd21d5683e",
    "dang-averaged": "328d3d19115afcc194c0b535b272e64dad01ff82dc0a7b0b1c6c8d72b14ab720",
    "kesornprom-cholamjiak": "d0ce1100591b15359b6d76fb26104f6b5aa65f8db554b08f9e64c1d8494ac455",
    "li-correction": "d75c53906d9c60bfdbcbd5617e09dac6e6babab32f72a626f8083cbaed004410",
    "li-extension": "209158e21a52c8b102f2a16ccb2403a117ee105bd9cee04559c121ad1330fd87",
    "projected-landweber": "3c7667a8aa7f669579f2acc3fa736dda6803fa2992073fd0d248299753b1b5d4",
    "moudafi-thakur": "2677d36061c6d7fedd7053b843bb27761d2271115411c8051fd014ac2c9f16b9",
    "shehu-iyiola": "bfe6acf534d844d06b05df8d0642b5d73637f59ee494052810bc4d1138b07e8e",
    "ipiasco": "05b6521688379917c90a2b42bedb342bd20c7dcae66fd256eb287f351f21d183",
}


class _Digested(str):
    """A part whose digest is known."""


def _format_1(job: Job, preview: bool) -> str:
    options, blur = job.options, job.given.blur
    given = options.non_defaults("diagnosis", "restoration")
    if job.no_location or not given.keys() <= _FORMAT_1_OPTIONS:
        return ""
    settings = _record(
        "Settings",
        method=_method(job.given, blur.is_for_volumes(False)),
        kernel_size=options.kernel_size,
        region=options.region,
        force=options.force or None,
        noise=options.noise_deviation,
        poisson=options.is_poisson or None,
        background=job.given.background,
        gain=options.gain,
        dtype=options.dtype,
        mask=job.given.mask,
        linear=options.linear,
        boundary="circular" if options.is_circular else None,
        strength=None if options.strength == 1 else options.strength,
    )
    warnings = list(map(str, blur.warnings))
    sources = [blur.uncentred.get(n, each) for n, each in enumerate(blur.sources)]
    treatment = _record(
        "Treatment",
        settings=settings,
        blur=_record("GivenBlur", sources=sources, warnings=warnings, voxels=blur.voxels or None),
        has_prior=False if job.given.prior is None and options.solver is None else None,
        voxel=options.voxel_size and options.voxel_or((None, None)),
        crop=job.crop,
    )
    return _digested([treatment, job.hdu, preview])


_FORMAT_1_OPTIONS = {
    *("strength", "kernel", "region", "kernel_size", "force", "mask", "noise", "prior", "weights"),
    *("solver", "boundary", "linear", "oversampling", "background", "gain", "voxel_size", "dtype"),
}


def _method(given: Given, is_volume: bool) -> _Digested:
    asked, prior = given.options, given.prior
    network = prior.network if isinstance(prior, LearnedPrior) else _Digested(_PACKAGED_NETWORK)
    learned = _record("LearnedPrior", network=network)
    if asked.solver is not None:
        name, _, within = asked.solver.partition("+")
        solver = _Digested(_SOLVERS.get(name, ""))
        joined = _record("Joined", solver=solver, prior=within, bounds=(0.0, 1.0), learned=learned)
        return joined if within else solver
    if prior == "positive" or (prior is None and is_volume):
        return _record("Positive")
    return _record("TotalVariation") if asked.prior == "tv" else learned


def _record(name: str, /, **values: Any) -> _Digested:
    """A dataclass's fields in their order; None stands for one at its default."""
    changed = [pair for pair in values.items() if pair[1] is not None]
    return _Digested(_sha256(name + _digested(changed)))


def _digested(value: Any) -> str:
    if isinstance(value, Light | Optics):
        pairs = ((each, getattr(value, each.name)) for each in fields(value))
        value = _record(type(value).__name__, **{f.name: x for f, x in pairs if x != f.default})
    if isinstance(value, _Digested):
        return value
    if isinstance(value, nn.Module):
        value = sorted(value.state_dict().items())
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray):
        return _sha256(f"{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}")
    return _sha256(
        ",".join(map(_digested, value)) if isinstance(value, list | tuple) else repr(value)
    )


def _sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
