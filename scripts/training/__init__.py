"""Training of the learned prior; `scripts/train_prior.py` is the entry point."""
