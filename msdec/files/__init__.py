"""Where members come from and go to: folders, archives, pipes and URLs."""
