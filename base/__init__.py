"""What all folders share: errors, files, images, and the ties to Mitsuba and Dr.Jit. Internal."""
