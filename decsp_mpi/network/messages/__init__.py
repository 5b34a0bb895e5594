"""What ranks send each other, and the count of its bytes."""
