"""Learn a kernel from a sharp and a blurred picture, through the solver that is to use it."""

import skimage.data
import torch
from matplotlib.figure import Figure

import deblur

torch.manual_seed(0)
sharp = torch.from_numpy(skimage.data.camera()[90:186, 170:266] / 255).float()
true = deblur.load_kernel("motion:length=7,angle=30").float()
observed = deblur.Blur(true, sharp.shape)(sharp) + 0.005 * torch.randn_like(sharp)

logits = torch.zeros(true.shape, requires_grad=True)
optimiser = torch.optim.Adam([logits], lr=0.15)
for _ in range(100):
    kernel = logits.flatten().softmax(0).view_as(true)
    problem = deblur.SplitFeasibility(
        deblur.Blur(kernel, sharp.shape), deblur.Box(0, 1), deblur.Ball(observed, 0.005 * 96)
    )
    restored = deblur.solve(problem, "cq", start=observed, max_iterations=20, differentiable=True).x
    optimiser.zero_grad()
    (restored - sharp).square().mean().log().backward()
    optimiser.step()

figure = Figure((8, 2.2), layout="constrained")
shown = {"Blurred": observed, "Restored": restored, "Learned kernel": kernel, "True kernel": true}
for axes, (title, image) in zip(figure.subplots(1, 4), shown.items(), strict=True):
    axes.imshow(image.detach().numpy(), cmap="gray")
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("learn-kernel.png")
likeness = float(torch.cosine_similarity(kernel.detach().flatten(), true.flatten(), 0))
print(f"The learned kernel's correlation with the true one is {likeness:.2f}")
