"""Where trials are kept: in memory, in the study file, and in spreadsheets."""
