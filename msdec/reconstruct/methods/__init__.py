"""The methods, as PyTorch modules. The engine, the trainer and `msdec.nn` all use these."""
