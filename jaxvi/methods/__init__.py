"""The methods: each is a step from one point to the next, on flat vectors."""
