"""Learning hyperparameters. `fit` picks the search that suits the map."""
