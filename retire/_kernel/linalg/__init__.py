"""Products, factors and the threads that share them."""
