"""Options that the commands share, and the reading of their values."""
