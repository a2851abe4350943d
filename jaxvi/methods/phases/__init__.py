"""The phases of `Auto`. Each says how to relax the problem, and how far to go along the step."""
