"""Each finds a point, and leaves the verdict on it to the judge."""
