"""The prior that light is never negative: Richardson–Lucy, and what keeps its fluxes true."""
