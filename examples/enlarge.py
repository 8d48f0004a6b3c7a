"""Enlarge a blurred picture twofold."""

import skimage.data
import torch
from matplotlib.figure import Figure

import deblur

torch.manual_seed(0)
sharp = torch.from_numpy(skimage.data.astronaut()[40:200, 140:300]).permute(2, 0, 1) / 255
A = deblur.Downsample(2) @ deblur.Blur("gaussian:sigma=1.2", (160, 160), "reflect")
small = A(sharp) + 0.005 * torch.randn(3, 80, 80)

restored = deblur.restore(small, A).image

bicubic = torch.nn.functional.interpolate(small[None], scale_factor=2, mode="bicubic")[0]
figure = Figure((8, 2.9), layout="constrained")
shown = {"Bicubic": bicubic, "Restored": restored, "Original": sharp}
for axes, (title, image) in zip(figure.subplots(1, 3), shown.items(), strict=True):
    axes.imshow(image.clamp(0, 1).permute(1, 2, 0).numpy())
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("enlarge.png")
gain = float(20 * ((bicubic - sharp).norm() / (restored - sharp).norm()).log10())
print(f"It is {gain:.1f} dB nearer to the original than bicubic interpolation is")
