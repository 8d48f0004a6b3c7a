import inspect
import pickle
import re

import numpy as np
import pytest
import torch
from typer.main import get_command

import deblur
from deblur.cli.app import app
from deblur.ground.notices import Kind, Notice, as_flag, worded
from deblur.ground.options import Options
from deblur.tuner.wording import as_control, sentence

DEFAULTS = {name: default for name, default, _ in Options.declared()}
FLAGS = {flag for each in get_command(app).commands["restore"].params for flag in each.opts}
KERNEL = "gaussian:sigma=1"


def test_the_signature_and_the_flags_name_the_same_options():
    parameters = inspect.signature(deblur.restore).parameters
    assert parameters.keys() - DEFAULTS.keys() == {"image", "channel_axis"}
    assert DEFAULTS.keys() - parameters.keys() == {"kernel_size", "weights"}
    assert all(parameters[name].default == DEFAULTS[name] for name in parameters.keys() & DEFAULTS)
    assert set(map(as_flag, DEFAULTS)) <= FLAGS


def test_text_and_values_are_the_same_option():
    typed = Options(region="1,2,60,70", voxel_size="3,1,1", noise="0.01", dtype="float32")
    passed = Options(
        region=np.array([1, 2, 60, 70]), voxel_size=[3, 1, 1], noise=0.01, dtype=np.float32
    )
    assert typed == passed
    assert Options(dtype=torch.float64).dtype == Options(dtype=float).dtype == "float64"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"effort": "hurried"}, "quick, normal, best"),
        ({"region": (0, 0, 1.5, 2)}, "four whole numbers"),
        ({"voxel_size": (1, 2, 3)}, "Y and X equal"),
        ({"prior": "nonsense", "solver": "cq"}, "unknown prior"),
    ],
)
def test_mistakes_are_named(arguments, cause):
    with pytest.raises(deblur.InputError, match=cause):
        deblur.restore(torch.rand(9, 9), **arguments)


def test_a_prior_beside_a_solver_is_used_or_warned_of(face):
    image, levels = face[:1, :24, :24], []

    def denoiser(noisy, level):
        levels.append(level)
        return noisy

    deblur.restore(image, KERNEL, prior=denoiser, solver="cq+learned")
    assert levels
    deblur.restore(image, KERNEL, prior="tv", solver="cq+tv")
    for prior, solver in (("tv", "cq"), (denoiser, "cq+tv"), ("tv", "cq+learned")):
        with pytest.warns(UserWarning, match="instead of that prior") as told:
            deblur.restore(image, KERNEL, 0.01, prior=prior, solver=solver)
        assert told[0].message.kind is Kind.PRIOR_IGNORED


def test_each_front_end_words_a_remedy_in_its_own_terms():
    notice = pickle.loads(pickle.dumps(Notice(Kind.FLUX_LOST, share=0.25)))
    assert str(notice).endswith('25% of the light; ask for floats with dtype="float32"')
    assert worded(notice, as_flag).endswith("with --dtype float32")
    assert sentence(notice).endswith("with “Sample type” under “More”.")
    assert sentence(Notice(Kind.PSF_GUESSED)).endswith(
        "as “Formula or file”, or take it from stars or beads with the word stars as the “Formula”."
    )


def test_remedies_name_real_options_and_the_page_names_flags_only_for_its_start():
    named = {name for kind in Kind for name in re.findall(r"<(\w+)", kind.value)}
    assert set(map(as_flag, named - {"channel_axis"})) <= FLAGS
    assert not any("--" in kind.value for kind in Kind)
    flagged = {name for name in named & DEFAULTS.keys() if "--" in as_control(name, None)}
    # The page has no control for these.
    assert flagged == {"oversampling", "solver"}


def test_a_name_that_looks_like_an_option_stays_text():
    notice = Notice(Kind.FILE_EXISTS, path="<force> {0}.png")
    assert worded(notice, as_flag).startswith("<force> {0}.png exists")


def test_numpys_unsigned_numbers_do_not_wrap_round():
    counts = np.random.default_rng(0).poisson(100, (24, 24)).astype(np.uint16)
    plain, unsigned = (
        deblur.restore(counts, KERNEL, "poisson", "positive", background=level, gain=1).image
        for level in (100, np.uint16(100))
    )
    np.testing.assert_array_equal(plain, unsigned)


def test_errors_and_warnings_hold_their_text():
    notice = Notice(Kind.FLUX_LOST, share=0.25)
    error = pickle.loads(pickle.dumps(deblur.InputError(notice)))
    assert (error.args, error.message) == (notice.args, notice)
    assert "25% of the light" in notice.args[0]
