"""The alternation between a latent image and the blur that is fitted to it."""
