"""The convex terms q: each gives its prox and the derivative of that prox."""
