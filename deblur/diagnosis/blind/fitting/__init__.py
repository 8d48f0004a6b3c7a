"""The alternation between a scene's sharp edges and the kernels that are fitted to them."""
