"""`nearfix compare`: several methods through the one loop, on the same recording."""
