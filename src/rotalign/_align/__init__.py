"""The recipe around Prox-ROT, on arrays: scaling, guide, search, priors and landmarks."""
