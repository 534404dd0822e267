"""Light transport, shared by training and rendering. Internal."""
