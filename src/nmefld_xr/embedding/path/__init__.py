"""Path memory: the electronic equations of motion, reduced to a few states."""
