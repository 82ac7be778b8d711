"""Whether an image can be trusted, judged by its variogram."""
