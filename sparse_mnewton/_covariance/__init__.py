"""The inverse of the Hessian at a point, as the covariance of a Gaussian distribution."""
