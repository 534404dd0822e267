"""Points at which the rendering equation is evaluated, and the rays and walks that find them."""
