"""Write the result with its kernel and mask, and show the command that does the same."""
