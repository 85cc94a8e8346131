"""Image files, arrays and dumps, in and out."""
