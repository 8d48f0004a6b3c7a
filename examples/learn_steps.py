"""Learn the step sizes and inertia of ten iterations of Shehu and Gibali's Algorithm 1."""

import skimage.data
import torch
from matplotlib.figure import Figure

import deblur

ITERATIONS, NOISE, SIDE = 10, 0.01, 64
torch.manual_seed(0)
blur = deblur.Blur("gaussian:sigma=2,size=9", (SIDE, SIDE))


def patches(image):
    tiles = torch.from_numpy(image / 255).float().unfold(0, SIDE, 100).unfold(1, SIDE, 100)
    sharp = tiles.reshape(-1, SIDE, SIDE)
    return sharp, blur(sharp) + NOISE * torch.randn_like(sharp)


def solved(solver, sharp, observed):
    problem = deblur.SplitFeasibility(
        blur, deblur.WholeSpace(), deblur.Ball(observed, NOISE * SIDE)
    )
    settings = {"max_iterations": ITERATIONS, "differentiable": True, "batched": True}
    return deblur.solve(problem, solver, start=observed, reference=sharp, **settings)


# These keep the parameters within the paper's conditions: γ > 0, and θ < 1/3 for μ = 1/2.
log_steps, odds = (torch.zeros(ITERATIONS, requires_grad=True) for _ in range(2))
learned = deblur.SOLVERS["alternated-inertial-cq"](
    inertia=lambda n: 0.333 * odds[n - 1].sigmoid(),
    search=deblur.Armijo(step_size=lambda n: log_steps[n - 1].exp()),
)
sharp, observed = patches(skimage.data.camera())
optimiser = torch.optim.Adam([log_steps, odds], lr=0.1)
for _ in range(40):
    optimiser.zero_grad()
    (solved(learned, sharp, observed).x - sharp).square().mean((1, 2)).log().mean().backward()
    optimiser.step()

held_out, figure, final = patches(skimage.data.astronaut()[..., 1]), Figure((5, 3.2)), {}
axes = figure.add_subplot(
    xlabel="Iteration", ylabel="Mean SNR (dB)", position=(0.15, 0.16, 0.8, 0.8)
)
for label, solver in {"the paper's": "alternated-inertial-cq", "learned": learned}.items():
    # A patch that has reached its ball stops early, and keeps its last value.
    curves = [
        h.snr + h.snr[-1:] * (ITERATIONS + 1 - len(h.snr))
        for h in solved(solver, *held_out).history
    ]
    axes.plot(curve := torch.tensor(curves).mean(0), marker="o", label=label)
    final[label] = float(curve[-1])
axes.legend()
figure.savefig("learn-steps.png")
gain = final["learned"] - final["the paper's"]
print(f"On another photograph, learning gains {gain:.2f} dB")
