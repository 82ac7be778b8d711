"""From a source's listing to stored observations."""
