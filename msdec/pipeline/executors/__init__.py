"""Where a run's stages are carried out: on threads, in processes, or on Ray."""
