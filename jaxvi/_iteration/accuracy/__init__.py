"""What the termination test and the derivative share: how large things are, and how accurate.

settings         the constants
scales           the size of each entry of x and of f, and the Newton system in those sizes
weak_directions  telling a singular matrix from an ill-conditioned one
floors           when an entry is too small to be found to its own relative accuracy
"""
