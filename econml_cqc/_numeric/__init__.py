"""Arrays, splines, compiling and threads."""
