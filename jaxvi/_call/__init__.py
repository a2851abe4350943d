"""From the user's call to a flat problem, and back."""
