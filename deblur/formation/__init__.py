"""How an image is formed: its samples, optics, tone curve and noise, and the data term."""
