"""The papers' methods, and the one loop that runs them."""
