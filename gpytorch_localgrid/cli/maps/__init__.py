"""Steps on any map: opening, filling, merging, asking and describing it."""
