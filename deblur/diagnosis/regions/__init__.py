"""Find a blur that differs from region to region: read, propose, score and choose."""
