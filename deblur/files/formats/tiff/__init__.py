"""TIFF, through tifffile: any depth, layout and number of pages."""
