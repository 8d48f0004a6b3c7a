"""One sharp picture from several frames: register them, estimate their kernels, and fuse them."""
