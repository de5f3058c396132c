"""The steps of `localgrid export`."""
