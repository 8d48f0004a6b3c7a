"""How well a kernel explains an image's spectrum: the surest measure of a disk or line."""

import math

import torch
from torch import Tensor

from deblur.diagnosis.periodogram import Periodogram

_BAND = (0.012, 0.42)  # In cycles per pixel.
_FREQUENCIES = 4000
_STEPS = 10
_USUAL_SLOPE = -2.6
_DIP_FLOOR = 1e-4


class SpectralFit:
    """Fits power = scene · |K|^(2·depth) + noise by Whittle's likelihood.

    The scene is a power law that may vary with direction and may have a Gaussian softness, so a
    kernel earns credit only for the dips that nothing smooth explains.

    Attributes
    ----------
    softness
        The width of the Gaussian blur that best explains the spectrum alone, in pixels.
    """

    def __init__(self, spectrum: Periodogram, noise: float) -> None:
        self._spectrum = spectrum
        radius = spectrum.radius.flatten()
        band = ((radius > _BAND[0]) & (radius < _BAND[1])).nonzero()[:, 0]
        # Low frequencies are few but hold the first dips of a large blur, so all of them are kept.
        generator = torch.Generator("cpu").manual_seed(0)
        draws = torch.rand(len(band), generator=generator, device="cpu") * radius[band]
        self._chosen = band[draws.argsort()[:_FREQUENCIES]]
        radius, angle, power = map(self._sample, (spectrum.radius, spectrum.angle, spectrum.power))
        self._power = power.clamp_min(1e-14)
        waves = [wave(turns * angle) for turns in (2, 4) for wave in (torch.cos, torch.sin)]
        log_radius = (radius / 0.1).log()
        self._offset = _USUAL_SLOPE * log_radius
        self._terms = torch.stack(
            (torch.ones_like(radius), log_radius, -((2 * math.pi * radius) ** 2), *waves)
        )
        self._noise = max(noise**2, 1e-12)
        plain, self._baseline = self._fit(torch.zeros_like(radius))
        self.softness = math.sqrt(max(0.0, float(plain[2])))

    def gain(self, kernel: Tensor) -> float:
        """The log-likelihood that `kernel` gains over none, in nats for each frequency."""
        dips = (self._sample(self._spectrum.response(kernel)) + _DIP_FLOOR).log()
        parameters, cost = self._fit(dips)
        return self._baseline - cost if parameters[-2] > 0 else 0.0

    def _sample(self, values: Tensor) -> Tensor:
        return values.flatten()[self._chosen].double()

    def _fit(self, dips: Tensor) -> tuple[Tensor, float]:
        """Damped Fisher scoring: the parameters and the mean cost."""
        terms = torch.cat((self._terms, dips[None]))
        weights = (self._power > 3 * self._noise) + 0.03
        logs = (self._power.log() - self._offset - dips) * weights
        start = torch.linalg.lstsq((self._terms * weights).T, logs[:, None]).solution[:, 0]
        parameters = torch.cat((start, start.new_tensor([1, math.log(self._noise)])))
        best = parameters, math.inf
        for _ in range(_STEPS):
            scene = (parameters[:-1] @ terms + self._offset).clamp_max(30).exp()
            model = scene + parameters[-1].exp() + 1e-14
            ratio, share = self._power / model, scene / model
            cost = float((model.log() + ratio).mean())
            if not cost < best[1]:
                parameters = parameters.lerp(best[0], 0.6)
                continue
            best = parameters, cost
            slopes = torch.cat((terms * share, 1 - share[None]))
            information = slopes @ slopes.T
            information.diagonal().add_(1e-2)
            parameters = parameters + torch.linalg.solve(
                information, slopes @ (ratio.clamp_max(20) - 1)
            )
        return best
