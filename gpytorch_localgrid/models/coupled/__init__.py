"""Maps whose readings are tied to each other: by one gradient, or by the error of one pose."""
