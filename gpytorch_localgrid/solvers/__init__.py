"""From stored information to weights, variances and covariances."""
