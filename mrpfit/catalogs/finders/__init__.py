"""What each halo finder's files say of themselves; one module for each."""
