"""The `deblur` command. Modules that import torch are loaded only once a command runs."""
