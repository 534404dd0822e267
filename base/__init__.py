"""What every floor shares: errors, files, images, and the ties to Mitsuba and Dr.Jit. Internal."""
