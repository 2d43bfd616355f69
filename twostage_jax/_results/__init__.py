"""What users get back: labels, intervals and display."""
