"""The `micro` coder, which a microcontroller or a small FPGA can afford."""
