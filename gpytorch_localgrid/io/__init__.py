"""Tables and map files."""
