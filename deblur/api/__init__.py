"""The library's entry points, which take tensors and arrays."""
