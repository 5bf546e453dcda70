"""What users call: images to codes and back, for any method."""
