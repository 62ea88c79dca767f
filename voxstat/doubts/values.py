"""What the images show about a test."""
