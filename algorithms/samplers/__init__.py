"""Ways to explore a density. They know nothing of configs or streams."""
