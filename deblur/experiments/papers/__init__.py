"""The papers' numerical examples, in float64 on the CPU, beside their published results."""
