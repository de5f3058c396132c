"""Measurements from tables: their columns, their rows in parts, and the sample for the fit."""
