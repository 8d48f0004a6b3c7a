"""Reconstruct a complex image from a third of its Fourier coefficients, as in MRI."""

import skimage.data
import skimage.transform
import torch
from matplotlib.figure import Figure

import deblur

torch.manual_seed(0)
phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (96, 96), order=0)
truth = torch.from_numpy(phantom).float() * torch.exp(1j * torch.linspace(0, 1, 96))
frequencies = torch.fft.fftfreq(96).abs()
kept = torch.rand(96, 96) < 0.09 / frequencies.hypot(frequencies[:, None])  # Most near the centre.
A = deblur.Mask(kept) @ deblur.Operator(lambda x: torch.fft.fft2(x, norm="ortho"), like=truth)
noise = 0.005 * kept * torch.randn_like(truth)
observed = A(truth) + noise

# The phantom's own total variation stands for one that is known from similar scans.
steps = truth.diff(dim=0, append=truth[-1:]), truth.diff(append=truth[:, -1:])
C = deblur.TotalVariationBall(steps[0].abs().hypot(steps[1].abs()).sum(), tolerance=0.3)
problem = deblur.SplitFeasibility(A, C, deblur.Ball(observed, noise.norm()))
zero_filled = A.adjoint(observed)
found = deblur.solve(problem, "cq", start=zero_filled, reference=truth, max_iterations=60)

figure = Figure((8, 2.9), layout="constrained")
shown = {"Zero-filled": zero_filled, "Reconstructed": found.x, "Original": truth}
for axes, (title, image) in zip(figure.subplots(1, 3), shown.items(), strict=True):
    axes.imshow(image.abs().numpy(), cmap="gray", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("masked-fft.png")
gain = found.history.snr[-1] - found.history.snr[0]
print(f"From {kept.float().mean():.0%} of the coefficients, it gains {gain:.1f} dB on zero-filling")
