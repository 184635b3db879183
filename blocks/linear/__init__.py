"""What the continuous and the digital linear systems share."""
