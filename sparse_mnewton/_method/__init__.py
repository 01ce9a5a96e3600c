"""The method: the main loop, γ, forcing, the line search, negative curvature and stopping."""
