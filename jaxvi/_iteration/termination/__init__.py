"""Whether an iterate is a solution. `criteria` holds the test."""
