"""Members in, files out: the stages of a run over many inputs."""
