import numpy as np
import pytest

import deblur

OPTICS = "widefield:na=1.4,index=1.5,pixel=100,wavelength="
COUNTS = {"noise": "poisson"}


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"kernel": OPTICS + "0"}, "wavelength"),
        ({"kernel": OPTICS + "500,excitation=0"}, "excitation"),
        ({"kernel": OPTICS + "500,step=0"}, "step"),
        ({"kernel": "gaussian:sigma=nan"}, "sigma"),
        ({"kernel": "gaussian:sigma=1e308"}, "limit"),
        ({"kernel": "motion:length=5,angle=inf"}, "angle"),
        ({"voxel_size": (np.inf, 130, 130)}, "voxel_size"),
        ({"voxel_size": (300, np.nan, np.nan)}, "voxel_size"),
        ({"noise": 1e300}, "noise"),
        ({"strength": 1e-300}, "strength"),
        ({"strength": 10**400}, "strength"),
        ({**COUNTS, "gain": 1e300}, "gain"),
        ({**COUNTS, "gain": 1e-30}, "gain"),
        ({**COUNTS, "read_noise": 1e18}, "read_noise"),
        ({**COUNTS, "background": -1e300}, "background"),
        ({**COUNTS, "background": np.full((32, 32), 1e300)}, "background"),
    ],
)
def test_an_absurd_number_is_refused_by_name(arguments, named):
    image = np.random.default_rng(0).random((32, 32), "f4")
    with pytest.raises(deblur.InputError, match=named):
        deblur.restore(image, **{"kernel": "box:size=3", "prior": "tv"} | arguments)
