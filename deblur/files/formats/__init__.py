"""One module for each family of image formats, with a `read` and a `write`."""
