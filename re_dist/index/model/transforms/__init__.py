"""What happens to rows and queries before they reach the lists. Each kind is a `Transform`."""
