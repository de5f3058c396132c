"""The steps of `localgrid map`."""
