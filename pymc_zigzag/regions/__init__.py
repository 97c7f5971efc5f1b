"""Finding the regions of a posterior, weighing them, and jumping between those that matter."""
