"""The stages. Each says which results a tile should have, and which inputs each result has."""
