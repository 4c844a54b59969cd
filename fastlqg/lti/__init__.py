"""Linear systems and their algebra, for one system or for a stack of them."""
