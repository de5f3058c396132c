"""The files that are read and written: tables, scans, bags, maps and rasters."""
