"""The networks and likelihoods that say how good a candidate is."""
