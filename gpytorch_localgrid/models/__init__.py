"""The map models, and the fitting of their hyperparameters."""
