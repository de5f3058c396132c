"""Matern fields as Markov random fields: (1 - div H grad)^(alpha / 2) f = white noise, on hat functions."""
