"""The steps of `localgrid slam` and `localgrid localize`."""
