"""LinearOperators."""
