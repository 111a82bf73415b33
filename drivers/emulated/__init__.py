"""A radio in software: front ends and channels that work on the samples that they are really sent."""
