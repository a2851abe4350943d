"""The loop, the one test of a solution, and the one derivative rule."""
